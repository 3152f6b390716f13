#include "policy/schemes/zones.h"

#include <stdlib.h>

#include "common/memory.h"

/* A write needs a free slot while the old one is still held. */
#define HEADROOM_SHARE 32

static uint64_t blocks_per_bin(const struct selection *selection)
{
    return BIN_BYTES / selection->planning->block_bytes;
}

static int compare_rank(const void *left, const void *right)
{
    const struct candidate *a = left, *b = right;
    if (a->tier != b->tier)
        return b->tier - a->tier;
    if (a->score != b->score)
        return a->score < b->score ? 1 : -1;
    /* Of equals, one that is cached stays; the rest is only so that runs repeat. */
    if ((a->last_zone == ZONE_NONE) != (b->last_zone == ZONE_NONE))
        return a->last_zone == ZONE_NONE ? 1 : -1;
    if (a->bin->number != b->bin->number)
        return a->bin->number < b->bin->number ? -1 : 1;
    return (a->client > b->client) - (a->client < b->client);
}

void selection_fill(struct selection *selection, enum zone zone, ranking *rank, size_t count,
                    size_t count_each)
{
    const struct planning *planning = selection->planning;
    size_t *added = must_calloc(planning->count, sizeof(*added));
    for (size_t i = 0; i < selection->count; i++) {
        rank(selection, &selection->candidates[i]);
        selection->candidates[i].score *= selection->candidates[i].client->weight;
    }
    qsort(selection->candidates, selection->count, sizeof(struct candidate), compare_rank);
    for (size_t i = 0; i < selection->count && count > 0; i++) {
        const struct candidate *candidate = &selection->candidates[i];
        size_t owner = (size_t)(candidate->client - planning->clients);
        uint64_t most = zone == ZONE_MINIMUM ? candidate->client->min : candidate->client->max;
        if (candidate->tier < 0 || candidate->bin->zone != ZONE_NONE ||
            added[owner] == count_each ||
            selection->taken[owner] >= most / blocks_per_bin(selection))
            continue;
        candidate->bin->zone = zone;
        added[owner]++;
        selection->taken[owner]++;
        count--;
    }
    free(added);
}

static void rank_by_frequency(const struct selection *selection, struct candidate *candidate)
{
    (void)selection;
    candidate->tier = candidate->bin->frequency > 0 ? 0 : -1;
    candidate->score = candidate->bin->frequency;
}

void selection_begin(struct selection *selection, struct planning *planning)
{
    *selection = (struct selection){.planning = planning,
                                    .taken = must_calloc(planning->count, sizeof(size_t))};
    uint64_t room = planning->capacity - planning->capacity / HEADROOM_SHARE;
    size_t count = 0;
    for (size_t i = 0; i < planning->count; i++) {
        count += planning->clients[i].profile->heat.count;
        room -= min_u64(room, planning->clients[i].min);
    }
    selection->room = room / blocks_per_bin(selection);
    selection->candidates = must_calloc(count, sizeof(struct candidate));
    for (struct plan_client *client = planning->clients;
         client < planning->clients + planning->count; client++) {
        for (size_t i = 0; i < client->profile->heat.count; i++) {
            struct bin *bin = &client->profile->heat.bins[i];
            selection->candidates[selection->count++] =
                (struct candidate){.bin = bin, .client = client, .last_zone = bin->zone};
            bin->zone = ZONE_NONE;
        }
    }
    selection_fill(selection, ZONE_MINIMUM, rank_by_frequency, SIZE_MAX, SIZE_MAX);
}

static int compare_numbers(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

static void give_bins(const struct selection *selection, struct plan_client *client)
{
    const struct heat *heat = &client->profile->heat;
    size_t count = 0, public_count = 0;
    client->bins = must_calloc(heat->count, sizeof(*client->bins));
    for (size_t i = 0; i < heat->count; i++) {
        if (heat->bins[i].zone != ZONE_NONE)
            client->bins[count++] = heat->bins[i].number;
        public_count += heat->bins[i].zone == ZONE_PUBLIC;
    }
    qsort(client->bins, count, sizeof(*client->bins), compare_numbers);
    client->plan->by_bins = true;
    client->plan->bins = client->bins;
    client->plan->bin_count = count;
    client->plan->quota_blocks = max_u64(count * blocks_per_bin(selection), client->min);
    plan_client_explain(client, "of its %zu known bins of 1 MiB, %zu are kept long and %zu for now",
                        heat->count, count - public_count, public_count);
}

void selection_finish(struct selection *selection)
{
    for (size_t i = 0; i < selection->planning->count; i++)
        give_bins(selection, &selection->planning->clients[i]);
    free(selection->candidates);
    free(selection->taken);
}

/* The last epoch's bins; then those cached before; while all fit, any that was ever used. */
static void rank_by_recency(const struct selection *selection, struct candidate *candidate)
{
    const struct bin *bin = candidate->bin;
    bool all_fit = selection->count <= selection->room && bin->frequency > 0;
    candidate->tier = candidate->last_zone != ZONE_NONE || all_fit ? 0 : -1;
    candidate->score = bin->frequency;
    if (bin->requests[0]) {
        candidate->tier = 1;
        candidate->score = bin->requests[0];
    }
}

void select_by_frequency_and_recency(struct selection *selection, double private_share)
{
    size_t private_bins = (size_t)(private_share * (double)selection->room + 0.5);
    selection_fill(selection, ZONE_PRIVATE, rank_by_frequency, private_bins, SIZE_MAX);
    selection_fill(selection, ZONE_PUBLIC, rank_by_recency, selection->room - private_bins,
                   SIZE_MAX);
}

void plan_fixed_zones(struct planning *planning)
{
    struct selection selection;
    selection_begin(&selection, planning);
    select_by_frequency_and_recency(&selection, planning->settings->private_share);
    selection_finish(&selection);
}
