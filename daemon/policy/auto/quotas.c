/*
 * Sets auto's quotas. A promise to one client is space that another cannot use, so each is weighed
 * against what the others would have in one LRU pool (lru_shares.h).
 * 1. Each client that has worked lately is sure of as much of its share by weight as its reads have
 *    a use for, unless that makes a neighbour clearly slower than LRU would.
 * 2. The rest of the cache goes where the clients' curves say that it saves most disk time, as long
 *    as nobody gets slower than under LRU.
 * 3. If lending is on, each quota is cut back to the part that pays for its wear, and to leave room
 *    for a burst of writes. What is cut off stays a common pool.
 */
#include <math.h>
#include <stdlib.h>

#include "common/memory.h"
#include "policy/auto/auto.h"
#include "policy/auto/lru_shares.h"
#include "policy/sharing.h"

/* A quota ends where less than this much hit ratio is left to gain. */
#define HITS_TOLERANCE 0.005
#define PAYBACKS 4
#define IDLE_EPOCHS_PROTECTED 2U
/* The misses that a client may have, against LRU, for a neighbour's share and for more than that.
 */
#define MISSES_FOR_A_SHARE 1.1
#define MISSES_FOR_MORE 1.02
/* A writer's dirty data stays below this share of its limit, where nothing slows it down. */
#define DIRTY_LIMIT_SHARE 0.75

uint64_t auto_share(const struct planning *planning, const struct plan_client *client,
                    bool among_all)
{
    const struct auto_cache *cache = planning->state;
    double total = among_all ? cache->total_weight : cache->working_weight;
    return (uint64_t)((double)planning->capacity * client->weight / fmax(total, client->weight));
}

/* A client is new until it has written its share. Before that, its hits say too little. */
static bool is_new(const struct planning *planning, const struct plan_client *client)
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
    if (is_new(planning, client))
        blocks = max_u64(blocks,
                         2 * client->planned->counters.backing_read_bytes / planning->block_bytes);
    return min_u64(min_u64(blocks, share), client->max);
}

static double worth_of(const struct plan_client *client)
{
    const struct trials *trials = trials_of(client);
    return trials ? work_ns(trials->uncached.disk, disk_speed_of(&client->planned->disk_fit)) : 0;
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

/* Raises the sizes towards the wishes, each by the same share, as far as the cache has room. */
static void grant(const struct planning *planning, uint64_t *sizes, const uint64_t *wishes)
{
    uint64_t spare = planning->capacity, wanted = 0;
    for (size_t i = 0; i < planning->count; i++) {
        spare -= sizes[i];
        wanted += max_u64(wishes[i], sizes[i]) - sizes[i];
    }
    for (size_t i = 0; i < planning->count; i++) {
        uint64_t more = max_u64(wishes[i], sizes[i]) - sizes[i];
        sizes[i] += wanted > spare ? (uint64_t)((unsigned __int128)more * spare / wanted) : more;
    }
}

/* Sets each client's minimum to what step 1 promises it, and gives what step 2 has to leave it. */
static void protect(struct planning *planning, uint64_t *sizes)
{
    uint64_t *shares = must_calloc(planning->count, sizeof(*shares));
    uint64_t *wishes = must_calloc(planning->count, sizeof(*wishes));
    lru_shares(planning, shares);
    for (size_t i = 0; i < planning->count; i++) {
        sizes[i] = planning->clients[i].min;
        wishes[i] = size_within(&planning->clients[i], shares[i], MISSES_FOR_A_SHARE);
    }
    grant(planning, sizes, wishes);
    for (size_t i = 0; i < planning->count; i++)
        wishes[i] = protected_blocks(planning, &planning->clients[i]);
    grant(planning, sizes, wishes);
    for (size_t i = 0; i < planning->count; i++)
        planning->clients[i].min = max_u64(planning->clients[i].min, min_u64(wishes[i], sizes[i]));
    raise_minimums(planning);
    for (size_t i = 0; i < planning->count; i++) {
        sizes[i] = planning->clients[i].min;
        wishes[i] = size_within(&planning->clients[i], shares[i], MISSES_FOR_MORE);
    }
    grant(planning, sizes, wishes);
    free(shares);
    free(wishes);
}

static void swap_minimums(struct planning *planning, uint64_t *sizes)
{
    for (size_t i = 0; i < planning->count; i++) {
        uint64_t min = planning->clients[i].min;
        planning->clients[i].min = sizes[i];
        sizes[i] = min;
    }
}

/* Dirty data may lie only in a client's quota and in the common pool. */
static uint64_t room_for_writes(const struct planning *planning, const struct plan_client *client)
{
    const struct planned_client *planned = client->planned;
    if (planned->counters.write_requests == 0 || planning->input->dirty_percent == 0)
        return 0;
    double room =
        (double)planned->dirty_blocks / DIRTY_LIMIT_SHARE * 100 / planning->input->dirty_percent;
    return min_u64(max_u64((uint64_t)room, auto_share(planning, client, false)), client->max);
}

static void leave_room_for_writes(struct planning *planning)
{
    struct plan_client *end = planning->clients + planning->count;
    uint64_t common = planning->capacity, needed = 0, beyond = 0;
    for (const struct plan_client *client = planning->clients; client < end; client++) {
        uint64_t quota = client->plan->quota_blocks, room = room_for_writes(planning, client);
        common -= quota;
        beyond += quota - client->min;
        needed = max_u64(needed, room - min_u64(room, quota));
    }
    if (needed <= common || beyond == 0)
        return;
    double kept = fmax(1 - (double)(needed - common) / (double)beyond, 0);
    for (struct plan_client *client = planning->clients; client < end; client++)
        client->plan->quota_blocks =
            client->min + (uint64_t)(kept * (double)(client->plan->quota_blocks - client->min));
}

static void explain_quota(const struct planning *planning, struct plan_client *client)
{
    double base = blocks_in_mib(planning, client->min);
    double more = blocks_in_mib(planning, client->plan->quota_blocks - client->min);
    if (client->plan->quota_blocks == 0)
        plan_client_explain(client, "no space is set aside for it, so it uses the part of the "
                                    "cache that all clients share");
    else if (client->min == 0)
        plan_client_explain(client, "it has that quota because it uses its blocks again");
    else if (client->plan->quota_blocks == client->min)
        plan_client_explain(client, "its quota is the part of an equal share that its reads may "
                                    "need, and never less than its min");
    else
        plan_client_explain(client,
                            "of its quota, %.1f MiB comes from its min or from an equal share, and "
                            "it has %.1f MiB more because it uses those blocks again",
                            base, more);
}

void auto_set_quotas(struct planning *planning, double price)
{
    uint64_t *sizes = must_calloc(planning->count, sizeof(*sizes));
    protect(planning, sizes);
    swap_minimums(planning, sizes);
    share_by_curves(planning, CURVE_ALL, worth_of);
    swap_minimums(planning, sizes);
    free(sizes);
    /* Without lending, what is not promised would lie idle. */
    for (size_t i = 0; i < planning->count && planning->settings->lend; i++)
        planning->clients[i].plan->quota_blocks =
            paying_part(planning, &planning->clients[i], price);
    if (planning->settings->lend)
        leave_room_for_writes(planning);
    for (size_t i = 0; i < planning->count; i++)
        explain_quota(planning, &planning->clients[i]);
}
