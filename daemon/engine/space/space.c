/*
 * Finds fresh slots for an op. A writer waits only for a commit or for its own cleaner, and not for
 * long. Otherwise it goes around the cache, so a disk that hangs stalls nobody else.
 */
#include "engine/private.h"

#define FREE_SHARE 256
#define FAILURES_MAX 8
#define RESERVE_SHARE 32
#define RESERVE_MAX 32
#define PATIENCE_NS (40 * NS_PER_MS)
#define PATIENCE_PER_PIECE_NS (100 * NS_PER_MS)

bool space_evict_one(struct client *client)
{
    bool has_deferred = false, has_evicted = eviction_evict_one(&client->evictor, &has_deferred);
    if (has_deferred)
        cleaner_wake(client);
    if (has_evicted)
        client->counters.evicted_blocks += client->engine->block_bytes / COUNTED_BLOCK_BYTES;
    else
        cleaner_press(client);
    return has_evicted;
}

/* The client over its quota whose coldest block is oldest, for its weight; or else the asker. */
static struct client *choose_victim(struct client *asker, uint64_t growth)
{
    struct client *best = NULL;
    double best_score = 0;
    LIST_FOR_EACH (node, &asker->engine->clients) {
        struct client *client = client_of(node);
        uint64_t held = client->map.used + client->reserved + (client == asker ? growth : 0);
        if (held <= client->plan.quota_blocks || client->map.used == 0)
            continue;
        double score = (eviction_coldest_age(&client->evictor) + 1) / client->plan.weight;
        if (score == 0)
            cleaner_press(client);
        if (score > best_score) {
            best = client;
            best_score = score;
        }
    }
    return best ? best : asker;
}

static bool keep_to_limit(struct client *client, uint64_t growth)
{
    /* One that is over a new limit only keeps level here; shrink_advance brings it down. */
    uint64_t limit = max_u64(client_limit(client), client->map.used);
    while (client->map.used + client->reserved + growth > limit)
        if (!space_evict_one(client))
            return false;
    return true;
}

static bool make_room(struct client *client, uint64_t count, uint64_t growth, bool overdraws)
{
    if (count > client_limit(client) || (!keep_to_limit(client, growth) && growth && !overdraws))
        return false;
    for (unsigned failures = 0; slots_free(&client->engine->map.slots) < count;) {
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

static bool take_slots(struct op *op, bool overdraws)
{
    struct client *client = op->client;
    unsigned count = 0, growth = 0;
    for (uint64_t i = 0; i < op->count; i++) {
        count += op->blocks[i].to_store;
        growth += op->blocks[i].to_store && !map_find(&client->map, op->first + i);
    }
    if (count == 0 || !make_room(client, count, growth, overdraws))
        return false;
    leave_a_choice(client, count, growth);
    slot_id ids[PIECE_BLOCKS_MAX];
    placement_take(client->engine, ids, count);
    for (uint64_t i = 0, next = 0; i < op->count; i++)
        if (op->blocks[i].to_store)
            op->blocks[i].fresh = ids[next++];
    op->reserved = growth;
    client->reserved += growth;
    return true;
}

bool space_take(struct op *op)
{
    return take_slots(op, false);
}

void space_reserve_dirty(struct op *op, uint64_t blocks)
{
    op->reserved_dirty = blocks;
    op->client->reserved_dirty += blocks;
    op->client->engine->reserved_dirty += blocks;
}

void space_return(struct op *op)
{
    struct client *client = op->client;
    for (uint64_t i = 0; i < op->count; i++) {
        if (op->blocks[i].fresh)
            slot_release(&client->engine->map.slots, op->blocks[i].fresh);
        op->blocks[i].fresh = 0;
    }
    client->reserved -= op->reserved;
    client->reserved_dirty -= op->reserved_dirty;
    client->engine->reserved_dirty -= op->reserved_dirty;
    if (op->reserved_dirty)
        cleaner_wake(client);
    op->reserved = op->reserved_dirty = 0;
    /* Making room may have evicted a block that this op was only to replace. */
    if (client->map.used > client_limit(client))
        client_wake(client);
    space_wake(client);
}

void space_wake(struct client *client)
{
    throttle_review(client);
    if (!list_is_empty(&client->space_waiters))
        loop_defer(client->engine->loop, &client->space_task);
}

static uint64_t dirty_growth(const struct op *op)
{
    uint64_t growth = 0;
    for (uint64_t i = 0; i < op->count; i++)
        growth += !map_dirty_sectors(&op->client->map, op->first + i);
    return growth;
}

/* The last of the room is for writes that others wait for, and for blocks that are dirty. */
static uint64_t usable(const struct op *op, uint64_t growth, uint64_t limit)
{
    if (growth == 0 || op->is_awaited || op->has_waited || freeze_bars_disk(&op->client->freeze))
        return limit;
    return limit - min_u64(limit / RESERVE_SHARE, RESERVE_MAX);
}

static bool within_shared_limits(const struct op *op, uint64_t growth)
{
    struct engine *engine = op->client->engine;
    uint64_t held = engine->map.dirty + engine->reserved_dirty;
    if (held + op->count <= usable(op, growth, engine_dirty_limit(engine)) &&
        (growth == 0 || held + growth <= usable(op, growth, engine->map.slots.capacity)))
        return true;
    cleaners_press(engine);
    return false;
}

static bool within_own_limit(const struct client *client, uint64_t growth)
{
    return growth == 0 ||
           client->map.dirty + client->reserved_dirty + growth <= client_dirty_limit(client);
}

static uint64_t deadline_ns(const struct op *op)
{
    return op->piece_started_ns + PATIENCE_NS +
           PATIENCE_PER_PIECE_NS * (op->end - op->offset) / PIECE_BYTES;
}

/* A frozen client has no way around the cache. */
static bool may_wait(const struct op *op)
{
    const struct client *client = op->client;
    return freeze_bars_disk(&client->freeze) || loop_now(client->engine->loop) < deadline_ns(op);
}

/* Room is far off if this batch was too slow for another writer, or if the limit has dropped. */
static bool is_room_near(const struct client *client)
{
    return freeze_bars_disk(&client->freeze) ||
           (!client->cleaner.is_late && client->map.dirty <= client_dirty_limit(client));
}

static void watch_deadline(const struct op *op)
{
    struct task *timer = &op->client->space_timer;
    if (!freeze_bars_disk(&op->client->freeze) &&
        (!task_is_pending(timer) || deadline_ns(op) < timer->due_ns))
        loop_schedule(op->client->engine->loop, timer, deadline_ns(op));
}

static enum space_verdict wait_in_line(struct op *op, op_step *retry, bool at_front)
{
    struct list *line = &op->client->space_waiters;
    list_insert_before(at_front ? line->next : line, &op_waiter(op, retry)->link);
    watch_deadline(op);
    return SPACE_WAITING;
}

enum space_verdict space_take_dirty(struct op *op, op_step *retry)
{
    struct client *client = op->client;
    struct engine *engine = client->engine;
    bool was_first = client->first_in_line;
    client->first_in_line = false;
    bool writes_back =
        client_write_policy(client) == WRITE_POLICY_WB && op->count <= client_dirty_limit(client);
    bool may_overdraw = overdraft_allows(op);
    if (!writes_back && !may_overdraw)
        return SPACE_NONE;
    if (!was_first && !may_overdraw && !list_is_empty(&client->space_waiters) && may_wait(op))
        return wait_in_line(op, retry, false);

    uint64_t growth = dirty_growth(op);
    bool fits = writes_back && within_own_limit(client, growth);
    if (within_shared_limits(op, growth) && (fits || may_overdraw)) {
        if (take_slots(op, !fits)) {
            space_reserve_dirty(op, op->count);
            if (!fits)
                overdraft_charge(op);
            return SPACE_TAKEN;
        }
        if (slots_free(&engine->map.slots) < op->count && slots_await_commit(&engine->map.slots) &&
            may_wait(op)) {
            store_request_commit(engine->store);
            return wait_in_line(op, retry, true);
        }
    }
    cleaner_press(client);
    cleaner_hurry(client);
    client->cleaner.is_late |= !may_wait(op) && client->cleaner.stage != CLEANER_IDLE;
    if (may_wait(op) && is_room_near(client) &&
        (cleaner_can_help(client) || client->reserved_dirty))
        return wait_in_line(op, retry, true);
    op->is_throttled = is_disk_crowded(client);
    return SPACE_NONE;
}

void space_expire(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct client, space_timer);
    struct list expired;
    list_init(&expired);
    LIST_FOR_EACH_SAFE (node, &client->space_waiters) {
        const struct op *op = CONTAINER_OF(node, struct op, waiter.link);
        if (may_wait(op)) {
            watch_deadline(op);
        } else {
            list_remove(node);
            list_append(&expired, node);
        }
    }
    waiters_wake(&expired, UINT64_MAX, 0);
    space_wake(client);
}

void space_retry(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct client, space_task);
    struct list *line = &client->space_waiters;
    while (!list_is_empty(line)) {
        struct list *node = list_pop(line);
        client->first_in_line = true;
        waiter_of(node)->wake(waiter_of(node), 0);
        client->first_in_line = false;
        if (line->next == node)
            break;
    }
}
