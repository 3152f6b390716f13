#include "engine/background/prefetcher.h"

#include <errno.h>
#include <stdlib.h>

#include "common/memory.h"
#include "engine/background/demoter.h"
#include "engine/core/wakeups.h"
#include "engine/limits/limits.h"
#include "engine/op/piece.h"
#include "engine/schedule/pacing.h"

#define PREFETCHER_LOADS 4U

struct prefetcher {
    struct byte_range *ranges;
    size_t count, next;
    uint64_t bytes_left, evicted_at_start;
    struct prefetch {
        struct request request;
        struct client *client; /* while it is in flight */
    } loads[PREFETCHER_LOADS];
};

int client_warm(struct client *client, const struct byte_range *ranges, size_t count)
{
    struct prefetcher *prefetcher = client->prefetcher;
    uint64_t size = client->record.size_bytes;
    INVARIANT(client->backing);
    if (prefetcher->count + count > WARM_RANGES_MAX)
        return -E2BIG;
    if (prefetcher->count == 0)
        prefetcher->evicted_at_start = client->counters.evicted_blocks;
    prefetcher->ranges =
        must_realloc(prefetcher->ranges, prefetcher->count + count + 1, sizeof(*ranges));
    for (const struct byte_range *range = ranges; range < ranges + count; range++) {
        uint64_t length = range->offset < size ? min_u64(range->length, size - range->offset) : 0;
        if (length)
            prefetcher->ranges[prefetcher->count++] = (struct byte_range){range->offset, length};
        prefetcher->bytes_left += length;
    }
    wake_client(client);
    return 0;
}

void client_cancel_warming(struct client *client)
{
    struct prefetcher *prefetcher = client->prefetcher;
    for (; prefetcher->next < prefetcher->count; prefetcher->next++)
        prefetcher->bytes_left -= prefetcher->ranges[prefetcher->next].length;
    free(prefetcher->ranges);
    prefetcher->ranges = NULL;
    prefetcher->count = prefetcher->next = 0;
}

static void loaded(struct request *request, int result)
{
    struct prefetch *load = CONTAINER_OF(request, struct prefetch, request);
    struct client *client = load->client;
    load->client = NULL;
    client->prefetcher->bytes_left -= request->length;
    if (result < 0)
        client_cancel_warming(client);
    wake_client(client);
}

static void begin_load(struct client *client, struct prefetch *load)
{
    struct byte_range *range = &client->prefetcher->ranges[client->prefetcher->next];
    uint32_t length = (uint32_t)min_u64(range->length, PIECE_BYTES);
    *load = (struct prefetch){{.type = REQUEST_CACHE,
                               .flags = REQUEST_BACKGROUND,
                               .offset = range->offset,
                               .length = length,
                               .done = loaded},
                              client};
    *range = (struct byte_range){range->offset + length, range->length - length};
    client->prefetcher->next += range->length == 0;
    engine_submit(client, &load->request);
}

void prefetcher_advance(struct client *client)
{
    struct prefetcher *prefetcher = client->prefetcher;
    if (prefetcher->next == prefetcher->count || client_is_leaving(client) ||
        client_limit(client) == 0 ||
        client->counters.evicted_blocks != prefetcher->evicted_at_start) {
        client_cancel_warming(client);
    } else if (!pacing_may_promote(client, demoter_is_busy(client->demoter))) {
        wake_client_later(client);
    } else {
        for (size_t i = 0; i < PREFETCHER_LOADS && prefetcher->next < prefetcher->count; i++)
            if (!prefetcher->loads[i].client)
                begin_load(client, &prefetcher->loads[i]);
    }
}

uint64_t prefetcher_bytes_left(const struct prefetcher *prefetcher)
{
    return prefetcher->bytes_left;
}

struct prefetcher *prefetcher_new(void)
{
    return must_calloc(1, sizeof(struct prefetcher));
}

void prefetcher_free(struct prefetcher *prefetcher)
{
    free(prefetcher->ranges);
    free(prefetcher);
}
