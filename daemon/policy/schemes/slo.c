/*
 * Sizes clients for their latency targets (Rao's survey, 4.2.1). A target and the disk's latency
 * give the share of reads that may miss, and the client's curve gives the size for that share.
 * Those sizes are granted while they fit, and the other clients divide the rest by weight.
 */
#include "policy/schemes/slo.h"

#include <math.h>
#include <stdlib.h>

#include "common/memory.h"
#include "policy/partitioners.h"
#include "policy/sharing.h"

#define SAFETY 0.95

/* Equation 4.3, with a disk whose latency is exponential about its measured mean. */
static double tolerable_misses(const struct planning *planning, const struct plan_client *client)
{
    double target_ns = (double)client->planned->settings.latency_target_ns;
    double too_slow = exp(-target_ns / client->profile->disk_latency_ns);
    return fmin(1, SAFETY * planning->settings->slo_probability / fmax(too_slow, 1e-300));
}

static uint64_t size_for_target(const struct planning *planning, struct plan_client *client)
{
    struct curve curve;
    if (client->planned->settings.latency_target_ns == 0 || client->profile->reuses.touched[0] == 0)
        return 0;
    plan_client_curve(client, CURVE_READS, &curve);
    return curve_size_for(&curve, 1 - tolerable_misses(planning, client));
}

static void explain(const struct planning *planning, struct plan_client *client, uint64_t needed)
{
    double percent = 100 * tolerable_misses(planning, client);
    if (client->planned->settings.latency_target_ns == 0)
        plan_client_explain(client, "it has no latency target, and shares what is left");
    else if (needed == UINT64_MAX)
        plan_client_explain(client, "its target allows %.1f%% misses, and no size gives so few",
                            percent);
    else
        plan_client_explain(client, "its target allows %.1f%% misses, which takes %.1f MiB%s",
                            percent, blocks_in_mib(planning, needed),
                            client->planned->misses_target ? ", and that cannot be had" : "");
}

void share_by_targets(struct planning *planning)
{
    uint64_t *needs = must_calloc(planning->count, sizeof(*needs)), spare = planning->capacity;
    double *claims = must_calloc(planning->count, sizeof(*claims));
    bool anyone_shares = false;
    for (size_t i = 0; i < planning->count; i++) {
        needs[i] = size_for_target(planning, &planning->clients[i]);
        spare -= planning->clients[i].min;
    }
    /* The smallest needs for their weight go first, which meets the most targets. */
    for (size_t turn = 0; turn < planning->count; turn++) {
        size_t next = planning->count;
        for (size_t i = 0; i < planning->count; i++)
            if (claims[i] == 0 && (next == planning->count ||
                                   (double)needs[i] / planning->clients[i].weight <
                                       (double)needs[next] / planning->clients[next].weight))
                next = i;
        struct plan_client *client = &planning->clients[next];
        uint64_t extra = needs[next] - min_u64(needs[next], client->min);
        claims[next] = client->weight;
        client->planned->misses_target = needs[next] > client->max || extra > spare;
        if (!client->planned->misses_target) {
            client->min += extra;
            spare -= extra;
        }
        anyone_shares |= client->planned->misses_target || needs[next] == 0;
        explain(planning, client, needs[next]);
    }
    for (size_t i = 0; i < planning->count && anyone_shares; i++)
        if (needs[i] && !planning->clients[i].planned->misses_target)
            claims[i] = 0;
    share_out(planning, planning->capacity, claims, NULL);
    free(needs);
    free(claims);
}

static void plan_slo(struct planning *planning)
{
    raise_minimums(planning);
    share_by_targets(planning);
    hold_to_quotas(planning);
}

const struct partitioner slo_partitioner = {.name = "slo", .plan = plan_slo};
