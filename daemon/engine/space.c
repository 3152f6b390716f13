/*
 * Finds fresh slots for an op. A writer waits only for a commit or for its own backing disk, and
 * otherwise goes around the cache, so a disk that hangs stalls nobody else.
 */
#include "engine/private.h"

#define FREE_SHARE 256
#define FAILURES_MAX 8

/* The client over its quota whose coldest block is oldest, for its weight; or else the asker. */
static struct client *choose_victim(struct client *asker, uint64_t growth)
{
    struct client *best = NULL;
    double best_score = 0;
    LIST_FOR_EACH (node, &asker->engine->clients) {
        struct client *client = client_of(node);
        uint64_t held = client->used + client->reserved + (client == asker ? growth : 0);
        if (held <= client->plan.quota_blocks || client->used == 0)
            continue;
        double score = (eviction_coldest_age(client) + 1) / client->plan.weight;
        if (score == 0)
            cleaner_press(client);
        if (score > best_score) {
            best = client;
            best_score = score;
        }
    }
    return best ? best : asker;
}

static bool make_room(struct client *client, uint64_t count, uint64_t growth)
{
    uint64_t limit = client_limit(client);
    if (count > limit)
        return false;
    /* One that is over a new limit only keeps level here; shrink_advance brings it down. */
    limit = max_u64(limit, client->used);
    while (client->used + client->reserved + growth > limit)
        if (!eviction_evict_one(client))
            return false;
    for (unsigned failures = 0; slots_free(client->engine) < count;) {
        struct client *victim = choose_victim(client, growth);
        if (!eviction_evict_one(victim) && (victim == client || ++failures == FAILURES_MAX))
            return false;
    }
    return true;
}

static bool fits_one_device(const struct engine *engine, uint64_t count)
{
    for (unsigned i = 0; i < engine->slots.pool_count; i++)
        if (slots_free_in(engine, i) >= count)
            return true;
    return false;
}

/* In a full pool the victim's device would take all new data, whatever its load. */
static void leave_a_choice(struct client *client, uint64_t count, uint64_t growth)
{
    const struct engine *engine = client->engine;
    for (uint64_t left = count * engine->slots.pool_count; engine->slots.pool_count > 1 && left--;)
        if ((fits_one_device(engine, count) &&
             slots_free(engine) >= engine->capacity / FREE_SHARE) ||
            !eviction_evict_one(choose_victim(client, growth)))
            return;
}

bool space_take(struct op *op)
{
    struct client *client = op->client;
    unsigned count = 0, growth = 0;
    for (uint64_t i = 0; i < op->count; i++) {
        count += op->blocks[i].to_store;
        growth += op->blocks[i].to_store && !index_find(client, op->first + i);
    }
    if (count == 0 || !make_room(client, count, growth))
        return false;
    leave_a_choice(client, count, growth);
    slot_id ids[PIECE_BLOCKS_MAX];
    slots_take(client->engine, ids, count);
    for (uint64_t i = 0, next = 0; i < op->count; i++)
        if (op->blocks[i].to_store)
            op->blocks[i].fresh = ids[next++];
    op->reserved = growth;
    client->reserved += growth;
    return true;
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
            slot_release(client->engine, op->blocks[i].fresh);
        op->blocks[i].fresh = 0;
    }
    client->reserved -= op->reserved;
    client->reserved_dirty -= op->reserved_dirty;
    client->engine->reserved_dirty -= op->reserved_dirty;
    if (op->reserved_dirty)
        cleaner_wake(client);
    op->reserved = op->reserved_dirty = 0;
    /* Making room may have evicted a block that this op was only to replace. */
    if (client->used > client_limit(client))
        client_wake(client);
    space_wake(client);
}

void space_wake(struct client *client)
{
    if (!list_is_empty(&client->space_waiters))
        loop_defer(client->engine->loop, &client->space_task);
}

static bool within_dirty_limits(const struct op *op)
{
    struct client *client = op->client;
    struct engine *engine = client->engine;
    if (engine->dirty + engine->reserved_dirty + op->count > engine_dirty_limit(engine)) {
        LIST_FOR_EACH (node, &engine->clients)
            cleaner_press(client_of(node));
        return false;
    }
    uint64_t limit = client_dirty_limit(client), held = client->dirty + client->reserved_dirty;
    if (held + op->count <= limit)
        return true;
    uint64_t growth = 0;
    for (uint64_t i = 0; i < op->count; i++)
        growth += !dirty_of(client, index_find(client, op->first + i));
    return growth == 0 || held + growth <= limit;
}

static enum space_verdict wait_in_line(struct op *op, op_step *retry, bool at_front)
{
    struct list *line = &op->client->space_waiters;
    list_insert_before(at_front ? line->next : line, &op_waiter(op, retry)->link);
    return SPACE_WAITING;
}

enum space_verdict space_take_dirty(struct op *op, op_step *retry)
{
    struct client *client = op->client;
    struct engine *engine = client->engine;
    bool was_first = client->first_in_line;
    client->first_in_line = false;
    if (client_write_policy(client) != WRITE_POLICY_WB || op->count > client_dirty_limit(client))
        return SPACE_NONE;
    if (!was_first && !list_is_empty(&client->space_waiters))
        return wait_in_line(op, retry, false);

    if (within_dirty_limits(op)) {
        if (space_take(op)) {
            space_reserve_dirty(op, op->count);
            return SPACE_TAKEN;
        }
        if (slots_free(engine) < op->count && slots_await_commit(&engine->slots)) {
            store_request_commit(engine->store);
            return wait_in_line(op, retry, true);
        }
    }
    cleaner_press(client);
    if (cleaner_can_help(client) || client->reserved_dirty)
        return wait_in_line(op, retry, true);
    return SPACE_NONE;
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
