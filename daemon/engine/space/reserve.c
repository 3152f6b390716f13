#include "engine/space/reserve.h"

#include "engine/core/wakeups.h"
#include "engine/limits/limits.h"
#include "engine/limits/mirror.h"
#include "engine/space/pair_room.h"
#include "engine/space/placement.h"
#include "store/rules.h"

#define FREE_SHARE 256
#define FAILURES_MAX 8
/* While a device shrinks or leaves, an eviction from it frees no slot. */
#define FRUITLESS_EVICTIONS_MAX 1024

bool space_evict_one(struct client *client)
{
    bool has_deferred = false, has_evicted = eviction_evict_one(&client->evictor, &has_deferred);
    if (has_deferred)
        wake_cleaner(client);
    if (has_evicted)
        client->counters.evicted_blocks += client->engine->block_bytes / COUNTED_BLOCK_BYTES;
    else
        press_cleaner(client);
    return has_evicted;
}

/* The client over its quota whose coldest block is oldest, for its weight; or else the asker. */
static struct client *choose_victim(struct client *asker, uint64_t growth)
{
    struct client *best = NULL;
    double best_score = 0;
    LIST_FOR_EACH (node, &asker->engine->clients) {
        struct client *client = client_of(node);
        uint64_t held = client->map.used + client->map.copies + client->reserved.blocks +
                        (client == asker ? growth : 0);
        if (held <= client->plan.quota_blocks || client->map.used == 0)
            continue;
        double score = (eviction_coldest_age(&client->evictor) + 1) / client->plan.weight;
        if (score == 0)
            press_cleaner(client);
        if (score > best_score) {
            best = client;
            best_score = score;
        }
    }
    return best ? best : asker;
}

bool space_would_evict_reused(struct client *client, uint64_t count)
{
    if (client->map.used + client->reserved.blocks + count > client_limit(client))
        return eviction_next_is_reused(&client->evictor);
    return slots_free(&client->engine->map.slots) < count &&
           eviction_next_is_reused(&choose_victim(client, count)->evictor);
}

static bool keep_to_limit(struct client *client, uint64_t growth)
{
    /* One that is over a new limit only keeps level here; shrink_advance brings it down. */
    uint64_t limit = max_u64(client_limit(client), client->map.used);
    while (client->map.used + client->reserved.blocks + growth > limit)
        if (!space_evict_one(client))
            return false;
    return true;
}

static bool make_room(struct client *client, uint64_t count, uint64_t copies, uint64_t growth,
                      bool overdraws)
{
    if (count > client_limit(client) || (!keep_to_limit(client, growth) && growth && !overdraws))
        return false;
    for (unsigned failures = 0, tries = 0;
         slots_free(&client->engine->map.slots) < count + copies;) {
        if (++tries > count + copies + FRUITLESS_EVICTIONS_MAX)
            return false;
        struct client *victim = choose_victim(client, growth);
        if (!space_evict_one(victim) && (victim == client || ++failures == FAILURES_MAX))
            return false;
    }
    return true;
}

static bool fits_one_device(const struct engine *engine, uint64_t count)
{
    for (unsigned i = 0; i < engine->map.slots.pool_count; i++)
        if (slots_free_in(&engine->map.slots, i) >= count)
            return true;
    return false;
}

/* In a full pool the victim's device would take all new data, whatever its load. */
static void leave_a_choice(struct client *client, uint64_t count, uint64_t growth)
{
    const struct engine *engine = client->engine;
    for (uint64_t left = count * engine->map.slots.pool_count;
         engine->map.slots.pool_count > 1 && left--;)
        if ((fits_one_device(engine, count) &&
             slots_free(&engine->map.slots) >= engine->map.slots.capacity / FREE_SHARE) ||
            !space_evict_one(choose_victim(client, growth)))
            return;
}

static void take_slots(struct op *op, unsigned count, unsigned copies)
{
    struct engine *engine = op->client->engine;
    slot_id ids[PIECE_BLOCKS_MAX], copy_ids[PIECE_BLOCKS_MAX];
    if (copies) {
        struct member_pair pair = placement_choose_pair(engine, op->piece.first, count);
        placement_take_from(engine, pair.original, ids, count);
        placement_take_from(engine, pair.copy, copy_ids, copies);
    } else {
        placement_take(engine, ids, count);
    }
    for (uint64_t i = 0, next = 0, next_copy = 0; i < op->piece.count; i++) {
        struct op_block *block = &op->buffer.blocks[i];
        if (block->to_store)
            block->fresh = ids[next++];
        if (block->to_mirror && copies)
            block->fresh_copy = copy_ids[next_copy++];
    }
}

bool space_take(struct op *op, bool overdraws)
{
    struct client *client = op->client;
    bool mirrors = mirror_is_wanted(client->engine) && RULE(dirty_blocks_are_mirrored);
    unsigned count = 0, copies = 0, growth = 0;
    for (uint64_t i = 0; i < op->piece.count; i++) {
        count += op->buffer.blocks[i].to_store;
        copies += op->buffer.blocks[i].to_mirror && mirrors;
        growth += op->buffer.blocks[i].to_store && !map_find(&client->map, op->piece.first + i);
    }
    if (count == 0 || !make_room(client, count, copies, growth, overdraws))
        return false;
    leave_a_choice(client, count, growth);
    if (copies && !pair_room_make(client, count))
        return false;
    take_slots(op, count, copies);
    op->reserved.blocks = growth;
    client->reserved.blocks += growth;
    return true;
}

void space_reserve_dirty(struct op *op, uint64_t blocks)
{
    op->reserved.dirty = blocks;
    op->client->reserved.dirty += blocks;
    op->client->engine->reserved_dirty += blocks;
}

void space_return(struct op *op)
{
    struct client *client = op->client;
    for (uint64_t i = 0; i < op->piece.count; i++) {
        if (op->buffer.blocks[i].fresh)
            slot_release(&client->engine->map.slots, op->buffer.blocks[i].fresh);
        if (op->buffer.blocks[i].fresh_copy)
            slot_release(&client->engine->map.slots, op->buffer.blocks[i].fresh_copy);
        op->buffer.blocks[i].fresh = op->buffer.blocks[i].fresh_copy = 0;
    }
    client->reserved.blocks -= op->reserved.blocks;
    client->reserved.dirty -= op->reserved.dirty;
    client->engine->reserved_dirty -= op->reserved.dirty;
    if (op->reserved.dirty)
        wake_cleaner(client);
    op->reserved.blocks = op->reserved.dirty = 0;
    /* Making room may have evicted a block that this op was only to replace. */
    if (client->map.used > client_limit(client))
        wake_client(client);
    wake_writers(client);
}
