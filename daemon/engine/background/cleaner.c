/*
 * Writes dirty blocks back in passes by address, a batch at a time: write, flush the backing disk,
 * journal that they are clean, commit. Only then may their slots be used again.
 */
#include <stdlib.h>

#include "engine/private.h"

#define BATCH_BYTES (16 * MIB)
#define BATCH_RUNS 256U
#define BATCH_CACHE_SHARE 8
#define PENDING_SHARE 8
/* A drain has to end, so each of its batches waits no longer for the disks to have time. */
#define DRAIN_PATIENCE_NS NS_PER_S
#define HURRY_NS (20 * NS_PER_MS)
#define SHARING_NS (100 * NS_PER_MS)
#define BACK_OFF_FIRST_NS (50 * NS_PER_MS)
#define BACK_OFF_MAX_NS (5 * NS_PER_S)

_Static_assert(BATCH_BYTES / BLOCK_BYTES_MIN <= CLEANER_BATCH_BLOCKS, "a batch fits its list");
_Static_assert(CLIENT_OPS + CLEANER_RUNS + 1 < 1U << SLOT_PIN_BITS,
               "every op of a client, and the batch, can pin one slot at once");

void cleaner_wake(struct client *client)
{
    if (client->backing)
        loop_defer(client->engine->loop, &client->cleaner.task);
    if (client->freeze.stage == FREEZE_CLEANING)
        freeze_wake(client);
}

void cleaner_press(struct client *client)
{
    if (client->map.dirty == client->map.lost)
        return;
    client->cleaner.pressed = true;
    cleaner_wake(client);
}

void cleaners_press(struct engine *engine)
{
    LIST_FOR_EACH (node, &engine->clients)
        cleaner_press(client_of(node));
}

void cleaner_hurry(struct client *client)
{
    struct cleaner *cleaner = &client->cleaner;
    cleaner->hurried_until_ns = loop_now(client->engine->loop) + HURRY_NS;
    for (unsigned i = 0; i < CLEANER_RUNS; i++)
        if (cleaner->runs[i].count)
            op_promote(&cleaner->runs[i]);
    cleaner_wake(client);
}

static bool holds_up_writers(const struct client *client)
{
    return !list_is_empty(&client->space_waiters) || !list_is_empty(&client->throttle.paused) ||
           loop_now(client->engine->loop) < client->cleaner.hurried_until_ns;
}

bool cleaner_can_help(const struct client *client)
{
    return client->cleaner.failed_batches == 0 && !freeze_rests_cleaner(&client->freeze) &&
           (client->map.dirty > client->map.lost || client->cleaner.stage != CLEANER_IDLE);
}

void cleaner_restart_clock(struct client *client)
{
    client->cleaner.oldest_ns = loop_now(client->engine->loop);
}

/* The last quarter of the age is for the pass itself. */
static uint64_t due_by_age_ns(const struct client *client)
{
    return client->cleaner.oldest_ns + client->engine->params.settings.dirty_age_ns / 4 * 3;
}

bool cleaner_is_urgent(const struct client *client)
{
    const struct cleaner *cleaner = &client->cleaner;
    double done = cleaner->cursor
                      ? (double)cleaner->pass_blocks /
                            (double)max_u64(cleaner->pass_dirty, cleaner->pass_blocks + 1)
                      : 0;
    double grace_ns = (double)client->engine->params.settings.dirty_age_ns / 4 * (0.25 + done / 2);
    return holds_up_writers(client) || client->freeze.stage == FREEZE_CLEANING ||
           loop_now(client->engine->loop) > due_by_age_ns(client) + (uint64_t)grace_ns;
}

static bool needs_room(struct client *client)
{
    struct cleaner *cleaner = &client->cleaner;
    uint64_t limit = client_dirty_limit(client);
    cleaner->hungry = client->map.dirty > (cleaner->hungry ? limit / 2 : cleaning_threshold(limit));
    return client->map.dirty > client->map.lost &&
           (cleaner->hungry || cleaner->pressed ||
            client->map.queues.of[QUEUE_EVICTION_PENDING].count > client->map.used / PENDING_SHARE);
}

static void end_pass(struct cleaner *cleaner)
{
    if (cleaner->pass_is_whole)
        cleaner->oldest_ns = max_u64(cleaner->oldest_ns, cleaner->pass_start_ns);
    cleaner->overdue &= !cleaner->pass_is_whole || !cleaner->with_lost;
    cleaner->passes++;
    cleaner->cursor = 0;
}

static void release_batch(struct client *client)
{
    struct cleaner *cleaner = &client->cleaner;
    for (unsigned i = 0; i < cleaner->batch_count; i++) {
        slot_id id = cleaner->batch[i];
        struct slot *slot = slot_of(&client->map, id);
        bool is_clean = slot->mapped && !dirty_of(&client->map, id);
        if (is_clean && !cleaner->committed) {
            map_remove(&client->map, id);
        } else if (is_clean) {
            map_note_cleaned(&client->map, id);
            overdraft_repay(client);
            if (slot->queue == QUEUE_EVICTION_PENDING)
                queue_move(&client->map.queues, QUEUE_EVICTION_READY, id);
        }
        slot_unpin(&client->engine->map.slots, id);
    }
}

static void end_batch(struct client *client, int result)
{
    struct cleaner *cleaner = &client->cleaner;
    INVARIANT(cleaner->runs_in_flight == 0 && client->engine->written_back >= cleaner->batch_count);
    release_batch(client);
    result = cleaner->error ? cleaner->error : result;
    if (result < 0) {
        uint64_t delay_ns = BACK_OFF_FIRST_NS << min_u64(cleaner->failed_batches++, 16);
        cleaner->retry_ns = loop_now(client->engine->loop) + min_u64(delay_ns, BACK_OFF_MAX_NS);
        cleaner->pass_is_whole = false;
        client->backing_error = result;
    } else if (cleaner->batch_count) {
        if (cleaner->failed_batches)
            log_info("client %s: write-back works again", client->record.name);
        cleaner->failed_batches = 0;
        client->backing_error = 0;
    }
    if (cleaner->reached_end)
        end_pass(cleaner);
    client->engine->written_back -= cleaner->batch_count;
    cleaner->batch_count = 0;
    cleaner->is_late = false;
    cleaner->stage = CLEANER_IDLE;
    client->disk->demotions--;
    cleaner_wake(client);
    client_wake(client);
    space_wake(client);
}

static struct client *waiting_client(struct waiter *waiter)
{
    return CONTAINER_OF(waiter, struct client, cleaner.waiter);
}

static void batch_committed(struct waiter *waiter, int result)
{
    struct client *client = waiting_client(waiter);
    client->cleaner.committed = result == 0;
    if (!client->engine->closing)
        end_batch(client, result);
}

/* A slot that is still mapped still holds what was written back. */
static void clear_batch(struct waiter *waiter, int result)
{
    struct client *client = waiting_client(waiter);
    struct cleaner *cleaner = &client->cleaner;
    struct store *store = client->engine->store;
    if (client->engine->closing)
        return;
    if (result < 0) {
        end_batch(client, result);
        return;
    }
    for (; cleaner->batch_cleared < cleaner->batch_count; cleaner->batch_cleared++) {
        slot_id id = cleaner->batch[cleaner->batch_cleared];
        /* The pin keeps the slot from being given to another block meanwhile. */
        INVARIANT(slot_of(&client->map, id)->pins > 0 &&
                  slot_of(&client->map, id)->client == client->id);
        if (!store_has_room(store)) {
            waiter->wake = clear_batch;
            store_await_room(store, waiter);
            return;
        }
        if (slot_of(&client->map, id)->mapped && dirty_of(&client->map, id))
            journal_clear(client, id, SECTORS_ALL);
    }
    waiter->wake = batch_committed;
    store_await_commit(store, RULE(commit_before_evict) ? client->last_sequence : 0, waiter);
}

static void batch_synced(struct waiter *waiter, int result)
{
    struct client *client = waiting_client(waiter);
    /* Someone else's flush may have been the one to learn that these writes were lost. */
    if (result == 0 && client->cleaner.sync_failures != client->flusher.failures)
        result = client->flusher.last_error;
    clear_batch(waiter, result);
}

static void finish_batch(struct client *client)
{
    struct cleaner *cleaner = &client->cleaner;
    cleaner->stage = CLEANER_FINISHING;
    cleaner->waiter.wake = batch_synced;
    if (cleaner->batch_count == 0)
        end_batch(client, 0);
    else if (RULE(cleaner_syncs_backing))
        flusher_flush(client, &cleaner->waiter);
    else
        batch_synced(&cleaner->waiter, 0);
}

static uint64_t room_below(uint64_t limit, uint64_t dirty)
{
    return limit - min_u64(limit, dirty);
}

/* Room comes only at the end of a batch, so that must come before the writers run out. */
static bool is_room_due(const struct client *client)
{
    const struct engine *engine = client->engine;
    uint64_t limit = client_dirty_limit(client), written = client->cleaner.batch_count;
    /* A block that is overwritten during its batch takes two slots until the end of that. */
    uint64_t held = engine->map.dirty + engine->written_back;
    uint64_t room =
        min_u64(room_below(limit, client->map.dirty), room_below(engine_dirty_room(engine), held));
    return holds_up_writers(client) &&
           ((written > room && client->map.dirty <= limit + written) || overdraft_is_due(client));
}

static bool start_run(struct client *client, struct op *run)
{
    const struct engine *engine = client->engine;
    struct cleaner *cleaner = &client->cleaner;
    uint64_t most =
        min_u64(BATCH_BYTES / engine->block_bytes,
                max_u64(engine->map.slots.capacity, client->map.used) / BATCH_CACHE_SHARE + 1);
    if (cleaner->reached_end || cleaner->error || client->leaving.done)
        return false;
    if (!map_next_dirty(&client->map, &cleaner->cursor)) {
        cleaner->reached_end = true;
        return false;
    }
    if (cleaner->planned_blocks >= most || cleaner->planned_runs == BATCH_RUNS ||
        is_room_due(client))
        return false;
    uint64_t first = cleaner->cursor;
    uint64_t count =
        map_dirty_run(&client->map, first,
                      min_u64(PIECE_BYTES / engine->block_bytes, most - cleaner->planned_blocks),
                      client->plan.io_policy.bridge_bytes / engine->block_bytes);
    INVARIANT(count > 0 && cleaner->planned_blocks + count <= CLEANER_BATCH_BLOCKS);
    cleaner->cursor += count;
    cleaner->planned_blocks += count;
    cleaner->planned_runs++;
    cleaner->pass_blocks += count;
    clean_run_begin(run, first, count);
    return true;
}

/* A guest's write to the disk would queue behind every run in flight. */
static unsigned most_runs(const struct client *client)
{
    uint64_t last_ns = client->disk_lane.last_awaited_ns;
    return last_ns && loop_now(client->engine->loop) < last_ns + SHARING_NS ? 1 : CLEANER_RUNS;
}

static void continue_batch(struct client *client)
{
    struct cleaner *cleaner = &client->cleaner;
    bool more = true;
    for (unsigned i = 0; i < CLEANER_RUNS && more && cleaner->runs_in_flight < most_runs(client);
         i++)
        if (cleaner->runs[i].count == 0)
            more = start_run(client, &cleaner->runs[i]);
    if (!more && cleaner->runs_in_flight == 0)
        finish_batch(client);
}

static void begin_batch(struct client *client, bool with_lost, uint64_t now_ns)
{
    struct cleaner *cleaner = &client->cleaner;
    INVARIANT(cleaner->stage == CLEANER_IDLE && cleaner->batch_count == 0 && client->backing);
    if (cleaner->cursor == 0) {
        cleaner->pass_start_ns = now_ns;
        cleaner->pass_is_whole = true;
        cleaner->pass_blocks = 0;
        cleaner->pass_dirty = client->map.dirty;
        cleaner->with_lost = with_lost;
    }
    cleaner->stage = CLEANER_WRITING;
    cleaner->arena.touched = cleaner->arena.pages;
    client->has_worked = true;
    client->disk->demotions++;
    cleaner->deferred_since_ns = 0;
    cleaner->pressed = cleaner->reached_end = cleaner->committed = false;
    cleaner->batch_cleared = 0;
    cleaner->planned_blocks = cleaner->planned_runs = 0;
    cleaner->error = 0;
    cleaner->sync_failures = client->flusher.failures;
}

static bool has_to_wait(struct client *client, bool must_end, uint64_t now_ns)
{
    struct cleaner *cleaner = &client->cleaner;
    if (cleaner_is_urgent(client) || move_may_demote(client))
        return false;
    cleaner->deferred_since_ns = cleaner->deferred_since_ns ?: now_ns;
    return !must_end || now_ns < cleaner->deferred_since_ns + DRAIN_PATIENCE_NS;
}

static void consider_batch(struct client *client)
{
    struct cleaner *cleaner = &client->cleaner;
    struct loop *loop = client->engine->loop;
    if (client->map.dirty == 0) {
        cleaner->hungry = cleaner->pressed = cleaner->overdue = false;
        cleaner->failed_batches = 0;
        task_cancel(&cleaner->timer);
        return;
    }
    uint64_t now_ns = loop_now(loop), due_ns = due_by_age_ns(client);
    bool draining = (client->drain.completion.done && !client->drain.completion.waiting) ||
                    client->freeze.stage == FREEZE_CLEANING;
    bool all_is_due = draining || cleaner->overdue || now_ns >= due_ns;
    if (needs_room(client) || all_is_due)
        due_ns = cleaner->failed_batches ? cleaner->retry_ns : 0;
    if (due_ns <= now_ns && has_to_wait(client, draining || cleaner->overdue, now_ns))
        due_ns = now_ns + MOVE_RETRY_NS;
    if (due_ns <= now_ns)
        begin_batch(client, all_is_due, now_ns);
    else if (!task_is_pending(&cleaner->timer) || cleaner->timer.due_ns != due_ns)
        loop_schedule(loop, &cleaner->timer, due_ns);
}

static bool may_begin_batch(const struct client *client)
{
    return client->phase == CLIENT_SERVING && client->purge < PURGE_CLEAN &&
           !client->leaving.done &&
           (!freeze_rests_cleaner(&client->freeze) || !RULE(freeze_rests_cleaner));
}

static void advance(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct client, cleaner.task);
    if (client->engine->closing)
        return;
    if (client->cleaner.stage == CLEANER_IDLE) {
        drain_advance(client);
        if (may_begin_batch(client))
            consider_batch(client);
    }
    if (client->cleaner.stage == CLEANER_WRITING)
        continue_batch(client);
}

static void timer_fired(struct task *task)
{
    cleaner_wake(CONTAINER_OF(task, struct client, cleaner.timer));
}

void cleaner_init(struct client *client)
{
    client->cleaner = (struct cleaner){.oldest_ns = loop_now(client->engine->loop)};
    task_init(&client->cleaner.task, advance);
    task_init(&client->cleaner.timer, timer_fired);
}

void cleaner_attach(struct client *client)
{
    struct cleaner *cleaner = &client->cleaner;
    uint64_t blocks = PIECE_BYTES / client->engine->block_bytes;
    size_t bytes = op_memory_bytes(client->engine, blocks);
    arena_init(&cleaner->arena, CLEANER_RUNS * bytes);
    for (unsigned i = 0; i < CLEANER_RUNS; i++) {
        op_init(&cleaner->runs[i], client);
        op_use_memory(&cleaner->runs[i], arena_take(&cleaner->arena, bytes), blocks);
    }
    cleaner->batch = must_realloc(NULL, CLEANER_BATCH_BLOCKS, sizeof(slot_id));
    /* Lost blocks get another try, as their device may be back. */
    cleaner->overdue |= client->map.lost > 0;
}

void cleaner_detach(struct client *client)
{
    struct cleaner *cleaner = &client->cleaner;
    uint64_t oldest_ns = cleaner->oldest_ns;
    task_cancel(&cleaner->task);
    task_cancel(&cleaner->timer);
    for (unsigned i = 0; i < CLEANER_RUNS; i++)
        task_cancel(&cleaner->runs[i].task);
    arena_destroy(&cleaner->arena);
    free(cleaner->batch);
    cleaner_init(client);
    cleaner->oldest_ns = oldest_ns;
}
