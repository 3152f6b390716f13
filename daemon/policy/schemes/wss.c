/*
 * Gives each client its working set, which is the size at which its curve flattens, and FIFO in
 * place of LRU if that would have hit more (Rao's thesis, 3).
 */
#include "policy/partitioners.h"
#include "policy/sharing.h"

/* FIFO has to win by this share of the accesses, so that noise does not flip the choice. */
#define FIFO_LEAD 0.01

static uint64_t working_set(const struct planning *planning, struct plan_client *client)
{
    const struct profile *profile = client->profile;
    struct curve curve;
    plan_client_curve(client, CURVE_ALL, &curve);
    uint64_t size = working_set_of(planning, &curve);
    if (profile->fifo_hits > profile->lru_hits + FIFO_LEAD * profile->accesses)
        client->plan->eviction = EVICTION_FIFO;
    plan_client_explain(
        client, "its working set is %.1f MiB; at its last size LRU hit %.0f blocks and FIFO %.0f",
        blocks_in_mib(planning, size), profile->lru_hits, profile->fifo_hits);
    return size;
}

static void plan_wss(struct planning *planning)
{
    share_by_demand(planning, working_set);
}

const struct partitioner wss_partitioner = {.name = "wss", .plan = plan_wss};
