/*
 * CloudCache gives each client room for the blocks that it used more than `reuse_count` times in an
 * epoch (Rao's survey, 3.2.1).
 */
#include "policy/partitioners.h"
#include "policy/sharing.h"

static uint64_t reuse_working_set(const struct planning *planning, struct plan_client *client)
{
    uint64_t size = (uint64_t)client->profile->reused_blocks;
    plan_client_explain(client, "it used %.1f MiB more than %.0f times in an epoch",
                        blocks_in_mib(planning, size), planning->settings->reuse_count);
    return size;
}

static void plan_cloudcache(struct planning *planning)
{
    share_by_demand(planning, reuse_working_set);
}

const struct partitioner cloudcache_partitioner = {.name = "cloudcache", .plan = plan_cloudcache};
