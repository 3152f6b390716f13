#include "engine/devices/vacate.h"

#include <errno.h>

#include "engine/background/cleaner.h"
#include "engine/core/wakeups.h"
#include "engine/limits/budget.h"
#include "engine/map/shrink.h"
#include "engine/space/reserve.h"

#define SLOTS_PER_STEP 512U
#define EVICTIONS_PER_CHOICE 8U
#define HOPELESS_BATCHES 4

int vacate_dirty(struct client *client)
{
    if (!client->backing)
        return -ENOTCONN;
    press_cleaner(client);
    cleaner_make_all_due(client);
    return client->cleaning.failed_batches >= HOPELESS_BATCHES ? client->backing_error : 0;
}

/* As in a full cache, those who are over their quota come first. */
static struct client *coldest_client(struct engine *engine)
{
    struct client *best = NULL;
    double best_score = 0;
    bool best_is_over = false;
    LIST_FOR_EACH (node, &engine->clients) {
        struct client *client = client_of(node);
        bool is_over = client->map.used > client->plan.quota_blocks;
        double score = (eviction_coldest_age(&client->evictor) + 1) / client->plan.weight;
        if (score > 0 && (is_over == best_is_over ? score > best_score : is_over)) {
            best = client;
            best_score = score;
            best_is_over = is_over;
        }
    }
    return best;
}

static uint64_t excess_blocks(const struct slot_table *table)
{
    uint64_t mapped = 0;
    for (unsigned i = 0; i < table->pool_count; i++)
        mapped += member_is_online(table, i) ? table->pools[i].mapped : 0;
    return mapped - min_u64(mapped, table->capacity);
}

/* False if it has found too few that can go. */
static bool evict_coldest(struct engine *engine, uint64_t count)
{
    struct client *client = NULL;
    for (uint64_t i = 0; i < count; i++) {
        if (i % EVICTIONS_PER_CHOICE == 0)
            client = coldest_client(engine);
        if (!client || !space_evict_one(client))
            return false;
    }
    return true;
}

/* On the same device if it can be. 0 if there is none. */
static slot_id take_free(struct slot_table *table, unsigned shrinking)
{
    for (unsigned i = 0; i < table->pool_count; i++) {
        unsigned member = (shrinking + i) % table->pool_count;
        if (slots_free_in(table, member))
            return slots_take(table, member, false);
    }
    return 0;
}

/* False if it has only made room, so that this slot has to be looked at again. */
static bool move_clean(struct vacating *vacating, struct client *client, slot_id id)
{
    struct engine *engine = vacating->engine;
    struct slot_table *table = &engine->map.slots;
    bool may_write = budget_allows(engine, 1);
    slot_id to = may_write ? take_free(table, vacating->member) : 0;
    if (!to) {
        if (may_write && evict_coldest(engine, 1))
            return false;
        if (slot_at(table, id)->mapped)
            map_remove(&client->map, id);
        return true;
    }
    if (slot_member(table, to) == vacating->member &&
        slot_place(table, to) >= table->pools[vacating->member].limit) {
        slot_release(table, to);
        return false;
    }
    mover_move(vacating->mover, id, to);
    return true;
}

static int visit(struct vacating *vacating)
{
    struct engine *engine = vacating->engine;
    slot_id id = slot_in(&engine->map.slots, vacating->member, vacating->cursor);
    /* A second copy goes when its block is cleaned. */
    slot_id original = original_of(&engine->map.copies, id) ?: id;
    const struct slot *slot = slot_at(&engine->map.slots, original);
    struct client *client = slot->mapped ? engine->by_id[slot->client] : NULL;
    vacating->cursor +=
        !client || original != id || slot->journalled || move_clean(vacating, client, id);
    if (!client || !slot->mapped || !dirty_of(&client->map, original))
        return 0;
    return slot->lost ? -EBADMSG : vacate_dirty(client);
}

int vacate_step(struct vacating *vacating)
{
    struct slot_table *table = &vacating->engine->map.slots;
    const struct slot_pool *pool = &table->pools[vacating->member];
    if (vacating->cursor == 0) {
        uint64_t excess = min_u64(excess_blocks(table), SLOTS_PER_STEP);
        if (!slots_withhold_free(table, vacating->member))
            return VACATE_GO_ON;
        if (slots_are_vacated(table, vacating->member))
            return VACATE_DONE;
        /* Under load some excess always comes back, so only a full step of it delays the pass. */
        if (evict_coldest(vacating->engine, excess) && excess == SLOTS_PER_STEP)
            return VACATE_GO_ON;
        vacating->cursor = pool->limit;
    }
    for (unsigned work = 0; work < SLOTS_PER_STEP && vacating->cursor < pool->fresh; work++) {
        if (mover_is_full(vacating->mover))
            return VACATE_AWAIT_MOVES;
        int result = visit(vacating);
        if (result < 0)
            return result;
    }
    if (vacating->cursor < pool->fresh)
        return VACATE_GO_ON;
    if (!mover_is_idle(vacating->mover))
        return VACATE_AWAIT_MOVES;
    vacating->cursor = 0;
    return slots_are_vacated(table, vacating->member) ? VACATE_DONE : VACATE_AWAIT_OTHERS;
}
