/* Loads listed ranges as cache hints. They are read from the disk, so an old list does no harm. */
#include <errno.h>
#include <stdlib.h>

#include "engine/private.h"

int client_warm(struct client *client, const struct byte_range *ranges, size_t count)
{
    struct warmer *warmer = &client->warmer;
    uint64_t size = client->record.size_bytes;
    INVARIANT(client->backing);
    if (warmer->count + count > WARM_RANGES_MAX)
        return -E2BIG;
    if (warmer->count == 0)
        warmer->evicted_at_start = client->counters.evicted_blocks;
    warmer->ranges = must_realloc(warmer->ranges, warmer->count + count + 1, sizeof(*ranges));
    for (const struct byte_range *range = ranges; range < ranges + count; range++) {
        uint64_t length = range->offset < size ? min_u64(range->length, size - range->offset) : 0;
        if (length)
            warmer->ranges[warmer->count++] = (struct byte_range){range->offset, length};
        warmer->bytes_left += length;
    }
    client_wake(client);
    return 0;
}

void client_cancel_warming(struct client *client)
{
    struct warmer *warmer = &client->warmer;
    for (; warmer->next < warmer->count; warmer->next++)
        warmer->bytes_left -= warmer->ranges[warmer->next].length;
    free(warmer->ranges);
    warmer->ranges = NULL;
    warmer->count = warmer->next = 0;
}

static void loaded(struct request *request, int result)
{
    struct warm_load *load = CONTAINER_OF(request, struct warm_load, request);
    struct client *client = load->client;
    load->client = NULL;
    client->warmer.bytes_left -= request->length;
    if (result < 0)
        client_cancel_warming(client);
    client_wake(client);
}

static void begin_load(struct client *client, struct warm_load *load)
{
    struct byte_range *range = &client->warmer.ranges[client->warmer.next];
    uint32_t length = (uint32_t)min_u64(range->length, PIECE_BYTES);
    *load = (struct warm_load){{.type = REQUEST_CACHE,
                                .flags = REQUEST_BACKGROUND,
                                .offset = range->offset,
                                .length = length,
                                .done = loaded},
                               client};
    *range = (struct byte_range){range->offset + length, range->length - length};
    client->warmer.next += range->length == 0;
    engine_submit(client, &load->request);
}

void warmer_advance(struct client *client)
{
    struct warmer *warmer = &client->warmer;
    if (warmer->next == warmer->count || client->leaving.done || client_limit(client) == 0 ||
        client->counters.evicted_blocks != warmer->evicted_at_start) {
        client_cancel_warming(client);
    } else if (!move_may_promote(client)) {
        client_wake_later(client);
    } else {
        for (size_t i = 0; i < WARMER_LOADS && warmer->next < warmer->count; i++)
            if (!warmer->loads[i].client)
                begin_load(client, &warmer->loads[i]);
    }
}
