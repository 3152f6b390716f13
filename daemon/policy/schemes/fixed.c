/*
 * The partitioners that never look at the requests (Rao's thesis, 2.4). `shared` leaves the cache
 * as one pool, `static` divides all of it by weight, and `hybrid` divides a part and pools the
 * rest.
 */
#include <stdlib.h>

#include "common/memory.h"
#include "policy/partitioners.h"
#include "policy/sharing.h"

static void share_by_weight(struct planning *planning, double share, const char *reason)
{
    double *claims = must_calloc(planning->count, sizeof(*claims));
    for (size_t i = 0; i < planning->count; i++) {
        claims[i] = share > 0 ? planning->clients[i].weight : 0;
        plan_client_explain(&planning->clients[i], "%s", reason);
    }
    share_out(planning, (uint64_t)(share * (double)planning->capacity), claims, NULL);
    free(claims);
}

static void plan_shared(struct planning *planning)
{
    share_by_weight(planning, 0, "all clients share one pool; only a minimum is reserved");
}

static void plan_static(struct planning *planning)
{
    share_by_weight(planning, 1, "it has a fixed share by its weight");
    for (size_t i = 0; i < planning->count; i++)
        planning->clients[i].plan->limit_blocks = planning->clients[i].plan->quota_blocks;
}

static void plan_hybrid(struct planning *planning)
{
    share_by_weight(planning, planning->settings->hybrid_reserved,
                    "it has a reserved share by its weight, and the use of a common pool");
    uint64_t common = planning->capacity;
    for (size_t i = 0; i < planning->count; i++)
        common -= planning->clients[i].plan->quota_blocks;
    for (size_t i = 0; i < planning->count; i++) {
        struct client_plan *plan = planning->clients[i].plan;
        plan->limit_blocks = min_u64(plan->limit_blocks, plan->quota_blocks + common);
    }
}

const struct partitioner shared_partitioner = {.name = "shared", .plan = plan_shared};

const struct partitioner static_partitioner = {.name = "static", .plan = plan_static};

const struct partitioner hybrid_partitioner = {.name = "hybrid", .plan = plan_hybrid};
