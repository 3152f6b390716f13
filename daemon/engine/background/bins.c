#include "engine/background/bins.h"

#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "engine/background/demoter.h"
#include "engine/background/purge.h"
#include "engine/core/wakeups.h"
#include "engine/schedule/pacing.h"

struct bin_loader {
    struct client *client;
    uint64_t *bins;
    size_t next;
    struct request request;
    bool in_flight;
};

static bool drops_a_bin(const struct client_plan *old, const struct client_plan *plan)
{
    for (size_t i = 0; i < old->bin_count; i++)
        if (!plan_has_bin(plan, old->bins[i]))
            return true;
    return !old->by_bins;
}

struct client_plan bins_adopt(struct client *client, const struct client_plan *plan)
{
    struct bin_loader *loader = client->bin_loader;
    size_t count = plan->by_bins ? plan->bin_count : 0;
    if (plan->by_bins && drops_a_bin(&client->plan, plan))
        purge_begin(client, PURGE_OUTSIDE_BINS);
    client->counters.dropped_moves += client->plan.bin_count - loader->next;
    uint64_t *bins = must_calloc(count, sizeof(*bins));
    if (count)
        memcpy(bins, plan->bins, count * sizeof(*bins));
    struct client_plan adopted = *plan;
    adopted.bins = bins;
    adopted.bin_count = count;
    free(loader->bins);
    loader->bins = bins;
    loader->next = 0;
    return adopted;
}

static void bin_loaded(struct request *request, int result)
{
    struct client *client = CONTAINER_OF(request, struct bin_loader, request)->client;
    client->bin_loader->in_flight = false;
    if (result < 0)
        client->bin_loader->next = client->plan.bin_count;
    wake_client(client);
}

void bins_advance(struct client *client)
{
    struct bin_loader *loader = client->bin_loader;
    uint64_t size = client->record.size_bytes;
    /* Others make room first, or loading would evict what they are to keep. */
    if (loader->in_flight || loader->next >= client->plan.bin_count || client->engine->purges ||
        client_is_leaving(client))
        return;
    if (!pacing_may_promote(client, demoter_is_busy(client->demoter))) {
        wake_client_later(client);
        return;
    }
    uint64_t offset = loader->bins[loader->next++] * BIN_BYTES;
    if (offset >= size)
        return;
    loader->request = (struct request){.type = REQUEST_CACHE,
                                       .flags = REQUEST_BACKGROUND,
                                       .offset = offset,
                                       .length = (uint32_t)min_u64(BIN_BYTES, size - offset),
                                       .done = bin_loaded};
    loader->in_flight = true;
    engine_submit(client, &loader->request);
}

void bins_reload(struct client *client)
{
    client->bin_loader->next = 0;
}

struct bin_loader *bin_loader_new(struct client *client)
{
    struct bin_loader *loader = must_calloc(1, sizeof(*loader));
    loader->client = client;
    return loader;
}

void bin_loader_free(struct bin_loader *loader)
{
    free(loader->bins);
    free(loader);
}
