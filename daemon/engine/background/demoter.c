#include "engine/background/demoter.h"

#include <stdlib.h>

#include "common/memory.h"
#include "engine/core/wakeups.h"
#include "engine/op/piece.h"
#include "engine/ram/ram.h"
#include "engine/schedule/pacing.h"

struct demoter {
    struct client *client;
    struct request request;
    bool is_busy;
};

static void demoted(struct request *request, int result)
{
    struct demoter *demoter = CONTAINER_OF(request, struct demoter, request);
    uint32_t block_bytes = demoter->client->engine->block_bytes;
    (void)result;
    ram_drop_leaving(demoter->client, request->offset / block_bytes,
                     div_round_up(request->length, block_bytes));
    demoter->is_busy = false;
    wake_client(demoter->client);
}

void demoter_advance(struct demoter *demoter)
{
    struct client *client = demoter->client;
    uint32_t block_bytes = client->engine->block_bytes;
    if (demoter->is_busy || !client->backing || client_is_leaving(client))
        return;
    uint64_t first = 0, count = ram_next_leaving(client, PIECE_BYTES / block_bytes, &first);
    if (count == 0)
        return;
    if (!pacing_suits_ssd(client->engine)) {
        wake_client_later(client);
        return;
    }
    uint64_t offset = first * block_bytes;
    demoter->is_busy = true;
    demoter->request = (struct request){
        .type = REQUEST_CACHE,
        .flags = REQUEST_BACKGROUND,
        .offset = offset,
        .length = (uint32_t)min_u64(count * block_bytes, client->record.size_bytes - offset),
        .done = demoted};
    engine_submit(client, &demoter->request);
}

bool demoter_is_busy(const struct demoter *demoter)
{
    return demoter->is_busy;
}

struct demoter *demoter_new(struct client *client)
{
    struct demoter *demoter = must_calloc(1, sizeof(*demoter));
    demoter->client = client;
    return demoter;
}

void demoter_free(struct demoter *demoter)
{
    free(demoter);
}
