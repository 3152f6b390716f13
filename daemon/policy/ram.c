#include "policy/ram.h"

#include <stdlib.h>

#include "common/memory.h"
#include "policy/sharing.h"

/* This share goes by weight alone, so that every client has a probation area. */
#define EVEN_SHARE 4

static double reads_of(const struct plan_client *client)
{
    return client->profile->reuses.touched[0];
}

static void keep_quotas_as_minimums(struct planning *ram)
{
    for (size_t i = 0; i < ram->count; i++)
        ram->clients[i].min = ram->clients[i].plan->quota_blocks;
}

void share_ram_by_hits(struct planning *ram)
{
    double *weights = must_calloc(ram->count, sizeof(*weights));
    for (size_t i = 0; i < ram->count; i++)
        weights[i] = ram->clients[i].weight;
    share_out(ram, ram->capacity / EVEN_SHARE, weights, NULL);
    keep_quotas_as_minimums(ram);
    share_by_curves(ram, CURVE_READS, reads_of);
    keep_quotas_as_minimums(ram);
    share_out(ram, ram->capacity, weights, NULL);
    free(weights);
}

void plan_ram(struct planning *planning, void (*share)(struct planning *ram))
{
    uint64_t capacity = planning->input->ram_bytes / planning->block_bytes;
    if (capacity == 0)
        return;
    struct policy_settings settings = *planning->settings;
    struct planned_client *drafts = must_calloc(planning->count, sizeof(*drafts));
    struct planning ram = *planning;
    settings.min_blocks = 0;
    ram.settings = &settings;
    ram.capacity = capacity;
    ram.clients = must_calloc(planning->count, sizeof(*ram.clients));
    for (size_t i = 0; i < ram.count; i++) {
        const struct plan_client *client = &planning->clients[i];
        ram.clients[i] = (struct plan_client){.planned = &drafts[i],
                                              .plan = &drafts[i].plan,
                                              .profile = client->profile,
                                              .max = client->max ? capacity : 0,
                                              .weight = client->weight};
    }
    share(&ram);
    for (size_t i = 0; i < ram.count; i++)
        planning->clients[i].plan->ram_blocks = drafts[i].plan.quota_blocks;
    free(ram.clients);
    free(drafts);
}
