#include "engine/limits/limits.h"

#include "engine/durability/journal.h"
#include "engine/limits/mirror.h"

#define ASSURED_DIRTY_PERCENT 85

static bool can_keep_dirty(const struct client *client)
{
    return journal_has_record(client) && client->engine->info->journal != JOURNAL_UNWRITABLE &&
           !mirror_is_degraded(client->engine);
}

enum write_policy client_write_policy(const struct client *client)
{
    enum write_policy policy = client->plan.write_policy;
    if (client->engine->map.slots.capacity == 0)
        return WRITE_POLICY_OFF;
    if (policy != WRITE_POLICY_OFF && barrier_wants_dirty(&client->barrier) &&
        can_keep_dirty(client))
        return WRITE_POLICY_WB;
    if (policy == WRITE_POLICY_WB &&
        (client_is_draining(client) || client_is_leaving(client) ||
         client->barrier.stage != FREEZE_THAWED || !can_keep_dirty(client)))
        return WRITE_POLICY_WT;
    return policy;
}

uint64_t client_limit(const struct client *client)
{
    if (client_write_policy(client) == WRITE_POLICY_OFF)
        return 0;
    return min_u64(client->plan.limit_blocks, client->engine->map.slots.capacity);
}

uint64_t client_expected_blocks(const struct client *client)
{
    const struct engine *engine = client->engine;
    uint64_t share = engine->map.slots.capacity / max_u64(engine->served, 1);
    return min_u64(client_limit(client),
                   max_u64(max_u64(client->plan.quota_blocks, client->map.used), share));
}

/*
 * Lent space does not count, as dirty blocks there could not be handed back at once. A frozen
 * client has nowhere else to write, and leaves only the room that overwriting needs.
 */
static uint64_t dirty_slots_limit(const struct client *client)
{
    const struct engine *engine = client->engine;
    if (client_write_policy(client) != WRITE_POLICY_WB)
        return 0;
    if (barrier_wants_dirty(&client->barrier))
        return client_limit(client) * 7 / 8;
    uint64_t common =
        engine->map.slots.capacity - min_u64(engine->map.slots.capacity, engine->promised);
    uint64_t assured = min_u64(client_limit(client), client->plan.quota_blocks + common);
    unsigned percent = engine->params.settings.dirty_percent;
    if (!client->plan.io_policy.keeps_dirty_room)
        return assured * percent / 100;
    return min_u64(client_limit(client) * percent / 100,
                   assured * max_u64(percent, ASSURED_DIRTY_PERCENT) / 100);
}

uint64_t client_dirty_limit(const struct client *client)
{
    return mirror_scale(client->engine, dirty_slots_limit(client));
}

bool client_may_overdraw(const struct client *client)
{
    return client->plan.write_policy == WRITE_POLICY_WB && can_keep_dirty(client) &&
           client->engine->params.settings.dirty_percent > 0 &&
           client->state != CLIENT_DRAIN_SYNCING && !client_is_leaving(client) &&
           client->barrier.stage == FREEZE_THAWED;
}

/* The rest is kept for the records of new clients. */
uint64_t engine_dirty_limit(const struct engine *engine)
{
    return store_dirty_capacity(engine->store) / 16 * 15;
}

uint64_t engine_dirty_room(const struct engine *engine)
{
    return min_u64(engine_dirty_limit(engine), mirror_dirty_capacity(engine));
}

uint64_t cleaning_threshold(uint64_t dirty_limit)
{
    return dirty_limit - dirty_limit / 8;
}

bool client_may_cache(const struct client *client, uint64_t block)
{
    return client_limit(client) > 0 &&
           (!client->plan.by_bins ||
            plan_has_bin(&client->plan, block * client->engine->block_bytes / BIN_BYTES));
}
