/*
 * LMST's choice of what lies on the SSD (Tai's dissertation, 4.1.2).
 *
 * A client with a strict latency target is always served from the SSD (goal 1). Its blocks are
 * cached as it uses them, and its quota covers all that it has used, however cold that becomes.
 * The other clients get whole bins in the space that is left (goal 2). A bin moves up when its rate
 * is above one threshold, and down when it is below a second, lower one. A hot bin never displaces
 * one that is not cold.
 *
 * This is the paper's selection phase. The engine validates each move when it is due, in
 * engine/schedule/pacing.h.
 */
#include <math.h>
#include <stdlib.h>

#include "common/memory.h"
#include "policy/partitioners.h"
#include "policy/schemes/zones.h"
#include "policy/sharing.h"

/* The long-term counts only choose the bins within a `min`, and those that the planner forgets. */
#define AGING 0.9

struct lmst {
    unsigned recorded_epochs; /* at most HEAT_EPOCHS */
};

static bool is_strict(const struct planning *planning, const struct plan_client *client)
{
    double target_ms = (double)client->planned->settings.latency_target_ns / NS_PER_MS;
    return target_ms > 0 && target_ms <= planning->settings->lmst_strict_ms;
}

/* Equation 4, in requests an epoch. */
static double rate_of(const struct planning *planning, const struct bin *bin)
{
    const struct lmst *lmst = planning->state;
    unsigned epochs = lmst->recorded_epochs ?: 1;
    double sum = 0, squares = 0;
    for (unsigned age = 0; age < epochs; age++)
        sum += bin->requests[age];
    double mean = sum / epochs;
    for (unsigned age = 0; age < epochs; age++)
        squares += (bin->requests[age] - mean) * (bin->requests[age] - mean);
    return mean + planning->settings->lmst_alpha * sqrt(squares / epochs);
}

/* First the cached bins that are not cold, and then the hot ones. */
static void rank_by_rate(const struct selection *selection, struct candidate *candidate)
{
    const struct planning *planning = selection->planning;
    double rate = rate_of(planning, candidate->bin);
    bool is_hot = rate > planning->settings->lmst_hot;
    bool is_cold = !is_hot && rate < planning->settings->lmst_cold;
    candidate->score = rate;
    if (is_strict(planning, candidate->client) || is_cold)
        candidate->tier = -1;
    else if (candidate->last_zone != ZONE_NONE)
        candidate->tier = 1;
    else
        candidate->tier = is_hot ? 0 : -1;
}

/* After a restart no bin is known yet, but what is still cached has to be kept. */
static uint64_t blocks_to_keep(const struct planning *planning, const struct plan_client *client)
{
    return max_u64(client->profile->heat.count * (BIN_BYTES / planning->block_bytes),
                   client->planned->used_blocks);
}

/* Raises the minimums of the strict clients. If their data does not fit, they share by weight. */
static void reserve_for_strict_clients(struct planning *planning)
{
    double *claims = must_calloc(planning->count, sizeof(*claims));
    uint64_t *needs = must_calloc(planning->count, sizeof(*needs));
    for (size_t i = 0; i < planning->count; i++) {
        if (is_strict(planning, &planning->clients[i])) {
            claims[i] = planning->clients[i].weight;
            needs[i] = blocks_to_keep(planning, &planning->clients[i]);
        }
    }
    share_out(planning, planning->capacity, claims, needs);
    for (size_t i = 0; i < planning->count; i++)
        planning->clients[i].min = planning->clients[i].plan->quota_blocks;
    free(claims);
    free(needs);
}

/* A list of bins would send the client's new data to the disk until the epoch ends. */
static void cache_on_use(const struct planning *planning, struct plan_client *client)
{
    struct client_plan *plan = client->plan;
    uint64_t needed = blocks_to_keep(planning, client);
    plan->by_bins = false;
    plan->bin_count = 0;
    if (!planning->settings->lend)
        plan->limit_blocks = plan->quota_blocks;
    plan_client_explain(client, "its target is strict, and the %.1f MiB that it has used %s",
                        blocks_in_mib(planning, needed),
                        needed <= plan->quota_blocks ? "stay on the SSD" : "do not all fit");
}

static void plan_lmst(struct planning *planning)
{
    struct lmst *lmst = planning->state;
    struct selection selection;
    if (planning->ends_epoch && lmst->recorded_epochs < HEAT_EPOCHS)
        lmst->recorded_epochs++;
    reserve_for_strict_clients(planning);
    selection_begin(&selection, planning);
    selection_fill(&selection, ZONE_PUBLIC, rank_by_rate, selection.room, SIZE_MAX);
    selection_finish(&selection);
    for (size_t i = 0; i < planning->count; i++) {
        struct plan_client *client = &planning->clients[i];
        if (is_strict(planning, client))
            cache_on_use(planning, client);
        else
            plan_client_explain(client,
                                "it has no strict target, and the SSD takes %zu of its %zu known "
                                "bins of 1 MiB",
                                client->plan->bin_count, client->profile->heat.count);
    }
}

static double age_steadily(const struct policy_settings *settings, uint64_t epoch)
{
    (void)settings;
    (void)epoch;
    return AGING;
}

static void *new_lmst(const struct policy_settings *settings)
{
    (void)settings;
    return must_calloc(1, sizeof(struct lmst));
}

const struct partitioner lmst_partitioner = {
    .name = "lmst",
    .plan = plan_lmst,
    .heat_aging = age_steadily,
    .new_state = new_lmst,
};
