/*
 * vCacheShare picks the sizes with the greatest sum of hit ratio x read ratio x reuse intensity x
 * disk latency (Rao's survey, 3.2.1). All writes go around the cache (ECI-Cache, 2.3.2; GREM, V).
 */
#include "policy/partitioners.h"
#include "policy/sharing.h"

/* The useful curve is the first two factors already. */
static double intensity_and_latency(const struct plan_client *client)
{
    return client->profile->accesses * client->profile->disk_latency_ns;
}

static void plan_vcacheshare(struct planning *planning)
{
    share_by_curves(planning, CURVE_USEFUL, intensity_and_latency);
    for (size_t i = 0; i < planning->count; i++)
        planning->clients[i].plan->write_policy = WRITE_POLICY_RO;
}

const struct partitioner vcacheshare_partitioner = {.name = "vcacheshare",
                                                    .plan = plan_vcacheshare};
