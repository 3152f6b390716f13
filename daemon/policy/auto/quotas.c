/*
 * Sets auto's quotas in three steps:
 * 1. Each client that has worked lately is sure of as much of its share by weight as its reads have
 *    a use for.
 * 2. The rest of the cache goes where the clients' curves say that it saves most disk time.
 * 3. If lending is on, each quota is cut back to the part that pays for its wear. What is cut off
 *    stays a common pool.
 */
#include <math.h>

#include "policy/auto/auto.h"
#include "policy/sharing.h"

/* A quota ends where less than this much hit ratio is left to gain. */
#define HITS_TOLERANCE 0.005
#define PAYBACKS 4
#define IDLE_EPOCHS_PROTECTED 2U

uint64_t auto_share(const struct planning *planning, const struct plan_client *client,
                    bool among_all)
{
    const struct auto_weights *weights = planning->state;
    double total = among_all ? weights->total : weights->working;
    return (uint64_t)((double)planning->capacity * client->weight / fmax(total, client->weight));
}

bool auto_is_new(const struct planning *planning, const struct plan_client *client)
{
    return client->planned->counters.ssd_write_bytes / planning->block_bytes <
           min_u64(auto_share(planning, client, false), client->max);
}

static uint64_t enough_of(const struct plan_client *client, enum curve_kind kind, uint64_t size)
{
    struct curve curve;
    plan_client_curve(client, kind, &curve);
    double hits = curve_at(&curve, size);
    /* A loop that only just fits may seem not to. */
    if (curve_at(&curve, size + size / 4) > hits + 4 * HITS_TOLERANCE)
        return size;
    return min_u64(curve_size_for(&curve, hits - HITS_TOLERANCE), size);
}

static uint64_t protected_blocks(const struct planning *planning, const struct plan_client *client)
{
    uint64_t share = auto_share(planning, client, true);
    if (!trials_of(client) || client->profile->idle_epochs > IDLE_EPOCHS_PROTECTED)
        return 0;
    uint64_t blocks = enough_of(client, CURVE_READS, share);
    if (auto_is_new(planning, client))
        blocks =
            max_u64(blocks, 2 * client->planned->counters.ssd_write_bytes / planning->block_bytes);
    return min_u64(min_u64(blocks, share), client->max);
}

static double worth_of(const struct plan_client *client)
{
    const struct trials *trials = trials_of(client);
    return trials ? cost_disk_ns(trials->uncached, disk_speed_of(&client->planned->disk_fit)) : 0;
}

/* Promised space is closed to a neighbour's burst of writes, so it has to be worth its wear. */
static uint64_t paying_part(const struct planning *planning, const struct plan_client *client,
                            double price)
{
    struct curve curve;
    uint64_t best = client->min;
    double worth = worth_of(client) * client->weight,
           block_price = price * planning->block_bytes * PAYBACKS;
    plan_client_curve(client, CURVE_ALL, &curve);
    double most = curve_at(&curve, best) * worth - (double)best * block_price;
    for (const struct step *step = curve.steps; step < curve.steps + curve.count; step++) {
        double gain = step->value * worth - (double)step->size * block_price;
        if (step->size > best && step->size <= client->plan->quota_blocks && gain > most) {
            best = step->size;
            most = gain;
        }
    }
    return best;
}

void auto_set_quotas(struct planning *planning, double price)
{
    uint64_t spare = planning->capacity, wanted = 0;
    for (struct plan_client *client = planning->clients;
         client < planning->clients + planning->count; client++) {
        spare -= client->min;
        wanted += max_u64(protected_blocks(planning, client), client->min) - client->min;
    }
    for (struct plan_client *client = planning->clients;
         client < planning->clients + planning->count; client++) {
        uint64_t more = max_u64(protected_blocks(planning, client), client->min) - client->min;
        client->min += wanted > spare ? (uint64_t)((unsigned __int128)more * spare / wanted) : more;
    }
    share_by_curves(planning, CURVE_ALL, worth_of);
    for (struct plan_client *client = planning->clients;
         client < planning->clients + planning->count; client++) {
        struct curve curve;
        /* Without lending, what is not promised would lie idle. */
        if (planning->settings->lend)
            client->plan->quota_blocks = paying_part(planning, client, price);
        plan_client_curve(client, CURVE_READS, &curve);
        plan_client_explain(
            client,
            "%.1f MiB are its minimum or what it needs of an equal share, and %.1f MiB "
            "more pay for their wear; that alone should hit %.0f%% of its reads",
            blocks_in_mib(planning, client->min),
            blocks_in_mib(planning, client->plan->quota_blocks - client->min),
            100 * curve_at(&curve, client->plan->quota_blocks));
    }
}
