/* Divides the RAM level for the most read hits, by the curves that also size the SSD. */
#include <stdlib.h>

#include "common/memory.h"
#include "policy/scheme.h"

/* This share goes by weight alone, so that every client has a probation area. */
#define EVEN_SHARE 4

static double reads_of(const struct party *party)
{
    return party->profile->reuses.touched[0];
}

static void keep_quotas_as_minimums(struct planning *ram)
{
    for (size_t i = 0; i < ram->count; i++)
        ram->parties[i].min = ram->parties[i].plan->quota_blocks;
}

void plan_ram(struct planning *planning, uint64_t capacity)
{
    struct policy_settings settings = *planning->settings;
    struct planned_client *drafts = must_calloc(planning->count, sizeof(*drafts));
    double *weights = must_calloc(planning->count, sizeof(*weights));
    struct planning ram = *planning;
    settings.min_blocks = 0;
    ram.settings = &settings;
    ram.capacity = capacity;
    ram.parties = must_calloc(planning->count, sizeof(*ram.parties));
    for (size_t i = 0; i < ram.count; i++) {
        const struct party *party = &planning->parties[i];
        weights[i] = party->weight;
        ram.parties[i] = (struct party){.client = &drafts[i],
                                        .plan = &drafts[i].plan,
                                        .profile = party->profile,
                                        .max = party->max ? capacity : 0,
                                        .weight = party->weight};
    }
    share_out(&ram, capacity / EVEN_SHARE, weights, NULL);
    keep_quotas_as_minimums(&ram);
    share_by_curves(&ram, CURVE_READS, reads_of);
    keep_quotas_as_minimums(&ram);
    share_out(&ram, capacity, weights, NULL);
    for (size_t i = 0; i < ram.count; i++)
        planning->parties[i].plan->ram_blocks = drafts[i].plan.quota_blocks;
    free(ram.parties);
    free(drafts);
    free(weights);
}
