/*
 * ECI-Cache (Ahmadian, Mutlu and Asadi, 2018) and its baseline Centaur.
 *
 * Both give each client its longest reuse distance if all fit, and otherwise the sizes with the
 * greatest sum of hit ratios. That sum gives the least latency, because the paper's equation 2 has
 * the same latencies for every client. Centaur counts every reuse as a hit. ECI-Cache counts only
 * reads, and turns to write-around for a client whose accesses are mostly overwrites.
 */
#include <stdio.h>
#include <string.h>

#include "policy/partitioners.h"
#include "policy/sharing.h"

static void choose_write_policy(const struct planning *planning, struct plan_client *client)
{
    const double *classes = client->profile->classes;
    double total = 0;
    for (size_t i = 0; i < ACCESS_CLASSES; i++)
        total += classes[i];
    if (total == 0)
        return;
    double write_ratio = (classes[ACCESS_WAW] + classes[ACCESS_WAR]) / total;
    if (write_ratio >= planning->settings->write_threshold)
        client->plan->write_policy = WRITE_POLICY_RO;
    char *reason = client->planned->reason;
    snprintf(reason + strlen(reason), REASON_BYTES - strlen(reason),
             "; %.0f%% of its accesses overwrite, and from %.0f%% writes go around the cache",
             100 * write_ratio, 100 * planning->settings->write_threshold);
}

static void plan_eci(struct planning *planning)
{
    share_by_curves(planning, CURVE_USEFUL, NULL);
    for (size_t i = 0; i < planning->count; i++)
        choose_write_policy(planning, &planning->clients[i]);
}

static void plan_centaur(struct planning *planning)
{
    share_by_curves(planning, CURVE_ALL, NULL);
}

const struct partitioner eci_partitioner = {.name = "eci", .plan = plan_eci};

const struct partitioner centaur_partitioner = {.name = "centaur", .plan = plan_centaur};
