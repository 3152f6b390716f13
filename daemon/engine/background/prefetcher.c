#include "engine/background/prefetcher.h"

#include <Judy.h>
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
    void *remembered[2]; /* Judy1 sets of blocks: the hot ones, and the cold ones */
    uint64_t remembered_bytes;
    uint64_t bytes_left, evicted_at_start;
    struct prefetch {
        struct request request;
        struct client *client; /* while it is in flight */
    } loads[PREFETCHER_LOADS];
};

static bool has_work(const struct prefetcher *prefetcher)
{
    return prefetcher->next < prefetcher->count || prefetcher->remembered_bytes;
}

void prefetcher_remember(struct client *client, uint64_t block, bool is_cold)
{
    struct prefetcher *prefetcher = client->prefetcher;
    if (!has_work(prefetcher))
        prefetcher->evicted_at_start = client->counters.evicted_blocks;
    int result = Judy1Set(&prefetcher->remembered[is_cold], block, PJE0);
    if (result == JERR)
        out_of_memory();
    prefetcher->remembered_bytes += result ? client->engine->block_bytes : 0;
}

/* The lowest run of remembered blocks, so that a disk reads them in one sweep. It may be empty. */
static struct byte_range take_remembered(struct client *client)
{
    struct prefetcher *prefetcher = client->prefetcher;
    void **blocks = &prefetcher->remembered[!prefetcher->remembered[0]];
    uint64_t block_bytes = client->engine->block_bytes, size = client->record.size_bytes, count = 0;
    Word_t first = 0;
    Judy1First(*blocks, &first, PJE0);
    while (count < PIECE_BYTES / block_bytes && Judy1Unset(blocks, first + count, PJE0) == 1)
        count++;
    prefetcher->remembered_bytes -= count * block_bytes;
    uint64_t offset = min_u64(first * block_bytes, size);
    return (struct byte_range){offset, min_u64(count * block_bytes, size - offset)};
}

static void forget_remembered(struct prefetcher *prefetcher)
{
    for (size_t i = 0; i < ARRAY_LENGTH(prefetcher->remembered); i++)
        Judy1FreeArray(&prefetcher->remembered[i], PJE0);
    prefetcher->remembered_bytes = 0;
}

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
    forget_remembered(prefetcher);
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

static struct byte_range take_next(struct client *client)
{
    struct prefetcher *prefetcher = client->prefetcher;
    if (prefetcher->next == prefetcher->count) {
        struct byte_range run = take_remembered(client);
        prefetcher->bytes_left += run.length;
        return run;
    }
    struct byte_range *range = &prefetcher->ranges[prefetcher->next];
    struct byte_range piece = {range->offset, min_u64(range->length, PIECE_BYTES)};
    *range = (struct byte_range){range->offset + piece.length, range->length - piece.length};
    prefetcher->next += range->length == 0;
    return piece;
}

static void begin_load(struct client *client, struct prefetch *load)
{
    struct byte_range range = take_next(client);
    *load = (struct prefetch){{.type = REQUEST_CACHE,
                               .flags = REQUEST_BACKGROUND,
                               .offset = range.offset,
                               .length = (uint32_t)range.length,
                               .done = loaded},
                              client};
    engine_submit(client, &load->request);
}

void prefetcher_advance(struct client *client)
{
    struct prefetcher *prefetcher = client->prefetcher;
    if (!has_work(prefetcher) || client_is_leaving(client) || client_limit(client) == 0 ||
        client->counters.evicted_blocks != prefetcher->evicted_at_start) {
        client_cancel_warming(client);
    } else if (client->engine->map.slots.is_loading) {
        /* A slot that seems free may yet turn out to hold a block. The load's end wakes us. */
        return;
    } else if (!pacing_may_promote(client, demoter_is_busy(client->demoter))) {
        wake_client_later(client);
    } else {
        for (size_t i = 0; i < PREFETCHER_LOADS && has_work(prefetcher); i++)
            if (!prefetcher->loads[i].client)
                begin_load(client, &prefetcher->loads[i]);
    }
}

uint64_t prefetcher_bytes_left(const struct prefetcher *prefetcher)
{
    return prefetcher->bytes_left + prefetcher->remembered_bytes;
}

struct prefetcher *prefetcher_new(void)
{
    return must_calloc(1, sizeof(struct prefetcher));
}

void prefetcher_free(struct prefetcher *prefetcher)
{
    forget_remembered(prefetcher);
    free(prefetcher->ranges);
    free(prefetcher);
}
