/*
 * CloudCache gives each client room for the blocks that it used more than `reuse_count` times in an
 * epoch (Rao's survey, 3.2.1), and admits only blocks that are reused, by a read or by a write.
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

/* The engine remembers one earlier use of a block, so a greater `reuse_count` admits as 1 does. */
static void admit_only_reused(struct plan_client *client)
{
    client->plan->io_policy.admission = ADMISSION_SECOND_USE;
    client->plan->io_policy.filters_writes =
        client->planned->settings.write_policy == WRITE_POLICY_AUTO;
}

static void plan_cloudcache(struct planning *planning)
{
    bool filters = planning->settings->reuse_count >= 1 && !planning->settings->plain;
    share_by_demand(planning, reuse_working_set);
    for (size_t i = 0; i < planning->count && filters; i++)
        admit_only_reused(&planning->clients[i]);
}

const struct partitioner cloudcache_partitioner = {.name = "cloudcache", .plan = plan_cloudcache};
