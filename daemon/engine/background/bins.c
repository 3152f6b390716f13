/* Follows a plan that names the bins to cache: drops the others, then loads these one by one. */
#include <stdlib.h>
#include <string.h>

#include "engine/private.h"

bool bins_contain(const struct client_plan *plan, uint64_t bin)
{
    size_t low = 0, high = plan->bin_count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (plan->bins[middle] < bin)
            low = middle + 1;
        else
            high = middle;
    }
    return low < plan->bin_count && plan->bins[low] == bin;
}

static bool drops_a_bin(const struct client_plan *old, const struct client_plan *plan)
{
    for (size_t i = 0; i < old->bin_count; i++)
        if (!bins_contain(plan, old->bins[i]))
            return true;
    return !old->by_bins;
}

/* Stores the plan with a copy of its bins. */
void bins_adopt(struct client *client, const struct client_plan *plan)
{
    struct bin_loader *loader = &client->bin_loader;
    size_t count = plan->by_bins ? plan->bin_count : 0;
    if (plan->by_bins && drops_a_bin(&client->plan, plan))
        purge_begin(client, PURGE_OUTSIDE_BINS);
    client->counters.dropped_moves += client->plan.bin_count - loader->next;
    uint64_t *bins = must_calloc(count, sizeof(*bins));
    if (count)
        memcpy(bins, plan->bins, count * sizeof(*bins));
    client->plan = *plan;
    client->plan.bins = bins;
    client->plan.bin_count = count;
    free(loader->bins);
    loader->bins = bins;
    loader->next = 0;
}

static void bin_loaded(struct request *request, int result)
{
    struct client *client = CONTAINER_OF(request, struct client, bin_loader.request);
    client->bin_loader.in_flight = false;
    if (result < 0)
        client->bin_loader.next = client->plan.bin_count;
    client_wake(client);
}

void bins_advance(struct client *client)
{
    struct bin_loader *loader = &client->bin_loader;
    uint64_t size = client->record.size_bytes;
    /* Others make room first, or loading would evict what they are to keep. */
    if (loader->in_flight || loader->next >= client->plan.bin_count || client->engine->purges ||
        client->leaving.done)
        return;
    if (!move_may_promote(client)) {
        client_wake_later(client);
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
