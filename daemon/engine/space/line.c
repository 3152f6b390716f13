#include "engine/space/line.h"

#include <stdlib.h>

#include "common/memory.h"
#include "engine/core/wakeups.h"
#include "engine/limits/limits.h"
#include "engine/limits/mirror.h"
#include "engine/schedule/port.h"
#include "engine/space/overdraft.h"
#include "engine/space/pair_room.h"
#include "engine/space/reserve.h"
#include "engine/space/throttle.h"

#define RESERVE_SHARE 32
#define RESERVE_MAX 32
#define PATIENCE_NS (40 * NS_PER_MS)
#define PATIENCE_PER_PIECE_NS (100 * NS_PER_MS)

struct space_line {
    struct client *client;
    struct list waiters;
    struct task task, timer;
    bool runs_first;      /* the op that runs now came from the front of the line */
    bool is_cleaner_late; /* a writer has given up waiting for the batch that is running */
};

void space_line_wake(struct client *client)
{
    throttle_review(client);
    if (!list_is_empty(&client->space_line->waiters))
        loop_defer(client->engine->loop, &client->space_line->task);
}

static uint64_t dirty_growth(const struct op *op)
{
    uint64_t growth = 0;
    for (uint64_t i = 0; i < op->piece.count; i++)
        growth += !map_dirty_sectors(&op->client->map, op->piece.first + i);
    return growth;
}

/* The last of the room is for writes that others wait for, and for blocks that are dirty. */
static uint64_t usable(const struct op *op, uint64_t growth, uint64_t limit)
{
    if (growth == 0 || op->io.is_awaited || op->locks.has_waited ||
        barrier_bars_disk(&op->client->barrier))
        return limit;
    return limit - min_u64(limit / RESERVE_SHARE, RESERVE_MAX);
}

static bool within_shared_limits(const struct op *op, uint64_t growth)
{
    struct engine *engine = op->client->engine;
    uint64_t held = engine->map.dirty + engine->reserved_dirty;
    if (held + op->piece.count <= usable(op, growth, engine_dirty_limit(engine)) &&
        (growth == 0 || held + growth <= usable(op, growth, mirror_dirty_capacity(engine))))
        return true;
    press_cleaners(engine);
    return false;
}

static bool within_own_limit(const struct client *client, uint64_t growth)
{
    return growth == 0 ||
           client->map.dirty + client->reserved.dirty + growth <= client_dirty_limit(client);
}

static uint64_t deadline_ns(const struct op *op)
{
    return op->piece.started_ns + PATIENCE_NS +
           PATIENCE_PER_PIECE_NS * (op->piece.end - op->piece.offset) / PIECE_BYTES;
}

/* A frozen client has no way around the cache. */
static bool may_wait(const struct op *op)
{
    const struct client *client = op->client;
    return barrier_bars_disk(&client->barrier) || loop_now(client->engine->loop) < deadline_ns(op);
}

/* Room is far off if this batch was too slow for another writer, or if the limit has dropped. */
static bool is_room_near(const struct client *client)
{
    return barrier_bars_disk(&client->barrier) || (!client->space_line->is_cleaner_late &&
                                                   client->map.dirty <= client_dirty_limit(client));
}

static void watch_deadline(const struct op *op)
{
    struct task *timer = &op->client->space_line->timer;
    if (!barrier_bars_disk(&op->client->barrier) &&
        (!task_is_pending(timer) || deadline_ns(op) < timer->due_ns))
        loop_schedule(op->client->engine->loop, timer, deadline_ns(op));
}

static enum space_verdict wait_in_line(struct op *op, op_step *retry, bool at_front)
{
    struct list *line = &op->client->space_line->waiters;
    list_insert_before(at_front ? line->next : line, &op_waiter(op, retry)->link);
    watch_deadline(op);
    return SPACE_WAITING;
}

static bool lacks_free_slots(const struct op *op)
{
    const struct engine *engine = op->client->engine;
    return mirror_is_wanted(engine) ? !pair_room_exists(engine, op->piece.count)
                                    : slots_free(&engine->map.slots) < op->piece.count;
}

enum space_verdict space_take_dirty(struct op *op, op_step *retry)
{
    struct client *client = op->client;
    struct engine *engine = client->engine;
    bool was_first = client->space_line->runs_first;
    client->space_line->runs_first = false;
    bool writes_back = client_write_policy(client) == WRITE_POLICY_WB &&
                       op->piece.count <= client_dirty_limit(client);
    bool may_overdraw = overdraft_allows(op);
    if (!writes_back && !may_overdraw)
        return SPACE_NONE;
    if (!was_first && !may_overdraw && !list_is_empty(&client->space_line->waiters) && may_wait(op))
        return wait_in_line(op, retry, false);

    uint64_t growth = dirty_growth(op);
    bool fits = writes_back && within_own_limit(client, growth);
    if (within_shared_limits(op, growth) && (fits || may_overdraw)) {
        if (space_take(op, !fits)) {
            space_reserve_dirty(op, op->piece.count);
            if (!fits)
                overdraft_charge(op);
            return SPACE_TAKEN;
        }
        if (lacks_free_slots(op) && slots_await_commit(&engine->map.slots) && may_wait(op)) {
            store_request_commit(engine->store);
            return wait_in_line(op, retry, true);
        }
    }
    press_cleaner(client);
    hurry_cleaner(client);
    client->space_line->is_cleaner_late |= !may_wait(op) && client->cleaning.is_busy;
    if (may_wait(op) && is_room_near(client) &&
        (cleaner_can_help(client) || client->reserved.dirty))
        return wait_in_line(op, retry, true);
    op->is_throttled = port_is_disk_crowded(client);
    return SPACE_NONE;
}

static void expire(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct space_line, timer)->client;
    struct list expired;
    list_init(&expired);
    LIST_FOR_EACH_SAFE (node, &client->space_line->waiters) {
        const struct op *op = CONTAINER_OF(node, struct op, waiter.link);
        if (may_wait(op)) {
            watch_deadline(op);
        } else {
            list_remove(node);
            list_append(&expired, node);
        }
    }
    waiters_wake(&expired, UINT64_MAX, 0);
    wake_writers(client);
}

static void retry_waiters(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct space_line, task)->client;
    struct list *line = &client->space_line->waiters;
    while (!list_is_empty(line)) {
        struct list *node = list_pop(line);
        client->space_line->runs_first = true;
        waiter_of(node)->wake(waiter_of(node), 0);
        client->space_line->runs_first = false;
        if (line->next == node)
            break;
    }
}

bool space_line_has_waiters(const struct client *client)
{
    return !list_is_empty(&client->space_line->waiters);
}

void space_line_note_batch_ended(struct client *client)
{
    client->space_line->is_cleaner_late = false;
}

struct space_line *space_line_new(struct client *client)
{
    struct space_line *line = must_calloc(1, sizeof(*line));
    line->client = client;
    list_init(&line->waiters);
    task_init(&line->task, retry_waiters);
    task_init(&line->timer, expire);
    return line;
}

void space_line_free(struct space_line *line)
{
    task_cancel(&line->task);
    task_cancel(&line->timer);
    free(line);
}
