#include "engine/background/cleaner.h"

#include <stdlib.h>

#include "common/memory.h"
#include "engine/background/clean_run.h"
#include "engine/background/drain.h"
#include "engine/core/wakeups.h"
#include "engine/durability/flusher.h"
#include "engine/durability/journal.h"
#include "engine/limits/limits.h"
#include "engine/limits/mirror.h"
#include "engine/path/dispatch.h"
#include "engine/schedule/pacing.h"
#include "engine/schedule/port.h"
#include "engine/space/line.h"
#include "engine/space/overdraft.h"
#include "engine/space/throttle.h"
#include "store/rules.h"

#define BATCH_BYTES (16 * MIB)
#define BATCH_BLOCKS 4096U
#define BATCH_RUNS 256U
#define BATCH_CACHE_SHARE 8
#define PENDING_SHARE 8
/* A drain has to end, so each of its batches waits no longer for the disks to have time. */
#define DRAIN_PATIENCE_NS NS_PER_S
#define HURRY_NS (20 * NS_PER_MS)
#define SHARING_NS (100 * NS_PER_MS)
#define BACK_OFF_FIRST_NS (50 * NS_PER_MS)
#define BACK_OFF_MAX_NS (5 * NS_PER_S)

_Static_assert(BATCH_BYTES / BLOCK_BYTES_MIN <= BATCH_BLOCKS, "a batch fits its list");
_Static_assert(CLIENT_OPS + CLEANER_RUNS + 1 < 1U << SLOT_PIN_BITS,
               "every op of a client, and the batch, can pin one slot at once");

enum cleaner_stage {
    CLEANER_IDLE,
    CLEANER_WRITING,
    CLEANER_FINISHING,
};

/* What other parts need to know is in the client's struct cleaner_progress. */
struct cleaner {
    struct client *client;
    enum cleaner_stage stage;
    struct task task, timer;
    struct waiter waiter;
    bool has_worked;

    /* Why and when to clean. */
    bool hungry;  /* it passed the threshold, and goes on down to half the dirty limit */
    bool pressed; /* someone needs room */
    bool overdue; /* all is due until a whole pass has ended */
    uint64_t deferred_since_ns, hurried_until_ns, retry_ns;

    /* The pass. */
    uint64_t pass_start_ns;
    uint64_t pass_blocks, pass_dirty; /* written in this pass, and dirty at its start */
    bool pass_is_whole, with_lost;

    /* The batch. */
    struct arena arena;
    struct clean_run runs[CLEANER_RUNS];
    unsigned runs_in_flight;
    slot_id *batch; /* pinned, and written to the backing disk */
    unsigned batch_cleared, planned_blocks, planned_runs;
    bool reached_end, committed;
    uint64_t sync_failures;
    int error;
};

static void enter(struct client *client, enum cleaner_stage stage)
{
    client->cleaner->stage = stage;
    client->cleaning.is_busy = stage != CLEANER_IDLE;
}

void cleaner_wake(struct client *client)
{
    if (client->backing)
        loop_defer(client->engine->loop, &client->cleaner->task);
    if (client->barrier.stage == FREEZE_CLEANING)
        wake_freeze(client);
}

void cleaner_press(struct client *client)
{
    if (client->map.dirty == client->map.lost)
        return;
    client->cleaner->pressed = true;
    cleaner_wake(client);
}

void cleaner_hurry(struct client *client)
{
    struct cleaner *cleaner = client->cleaner;
    cleaner->hurried_until_ns = loop_now(client->engine->loop) + HURRY_NS;
    for (unsigned i = 0; i < CLEANER_RUNS; i++)
        if (clean_run_is_active(&cleaner->runs[i]))
            op_promote(&cleaner->runs[i].op);
    cleaner_wake(client);
}

static bool holds_up_writers(const struct client *client)
{
    return space_line_has_waiters(client) || throttle_has_paused(client) ||
           loop_now(client->engine->loop) < client->cleaner->hurried_until_ns;
}

void cleaner_make_all_due(struct client *client)
{
    client->cleaner->overdue = true;
}

void cleaner_note_health_changed(struct client *client)
{
    client->cleaner->overdue = true;
    client->cleaner->pass_is_whole = false;
    cleaner_wake(client);
}

void cleaner_forget_failures(struct client *client)
{
    client->cleaning.failed_batches = 0;
}

void cleaner_restart_clock(struct client *client)
{
    client->cleaning.oldest_ns = loop_now(client->engine->loop);
}

/* The last quarter of the age is for the pass itself. */
static uint64_t due_by_age_ns(const struct client *client)
{
    return client->cleaning.oldest_ns + client->engine->params.settings.dirty_age_ns / 4 * 3;
}

static bool is_urgent(const struct client *client)
{
    const struct cleaner *cleaner = client->cleaner;
    double done = client->cleaning.cursor
                      ? (double)cleaner->pass_blocks /
                            (double)max_u64(cleaner->pass_dirty, cleaner->pass_blocks + 1)
                      : 0;
    double grace_ns = (double)client->engine->params.settings.dirty_age_ns / 4 * (0.25 + done / 2);
    return holds_up_writers(client) || client->barrier.stage == FREEZE_CLEANING ||
           loop_now(client->engine->loop) > due_by_age_ns(client) + (uint64_t)grace_ns;
}

/* Where others' quotas have lowered the limit, cleaning starts and stops so much earlier. */
static uint64_t extra_headroom(const struct client *client, uint64_t limit)
{
    uint64_t unshared = client_limit(client) * client->engine->params.settings.dirty_percent / 100;
    return client->plan.io_policy.keeps_dirty_room
               ? min_u64(unshared - min_u64(unshared, limit), limit) / 4
               : 0;
}

/* A few such blocks wait for more to join them, but none will if the client has no bins left. */
static bool has_evictions_pending(const struct client *client)
{
    return client->map.queues.of[QUEUE_EVICTION_PENDING].count > client->map.used / PENDING_SHARE ||
           (client->plan.by_bins && client->plan.bin_count == 0);
}

static bool needs_room(struct client *client)
{
    struct cleaner *cleaner = client->cleaner;
    uint64_t limit = client_dirty_limit(client);
    cleaner->hungry = client->map.dirty + extra_headroom(client, limit) >
                      (cleaner->hungry ? limit / 2 : cleaning_threshold(limit));
    return client->map.dirty > client->map.lost &&
           (cleaner->hungry || cleaner->pressed || has_evictions_pending(client));
}

static void end_pass(struct client *client)
{
    struct cleaner *cleaner = client->cleaner;
    struct cleaner_progress *progress = &client->cleaning;
    if (cleaner->pass_is_whole)
        progress->oldest_ns = max_u64(progress->oldest_ns, cleaner->pass_start_ns);
    cleaner->overdue &= !cleaner->pass_is_whole || !cleaner->with_lost;
    progress->passes++;
    progress->cursor = 0;
}

static void release_batch(struct client *client)
{
    struct cleaner *cleaner = client->cleaner;
    for (unsigned i = 0; i < client->cleaning.batch_count; i++) {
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
    struct cleaner *cleaner = client->cleaner;
    INVARIANT(cleaner->runs_in_flight == 0 &&
              client->engine->written_back >= client->cleaning.batch_count);
    release_batch(client);
    result = cleaner->error ? cleaner->error : result;
    if (result < 0) {
        uint64_t delay_ns = BACK_OFF_FIRST_NS << min_u64(client->cleaning.failed_batches++, 16);
        cleaner->retry_ns = loop_now(client->engine->loop) + min_u64(delay_ns, BACK_OFF_MAX_NS);
        cleaner->pass_is_whole = false;
        client->backing_error = result;
    } else if (client->cleaning.batch_count) {
        if (client->cleaning.failed_batches)
            log_info("client %s: write-back works again", client->record.name);
        client->cleaning.failed_batches = 0;
        client->backing_error = 0;
    }
    if (cleaner->reached_end)
        end_pass(client);
    client->engine->written_back -= client->cleaning.batch_count;
    client->cleaning.batch_count = 0;
    space_line_note_batch_ended(client);
    enter(client, CLEANER_IDLE);
    port_note_write_back(client, false);
    cleaner_wake(client);
    wake_client(client);
    wake_writers(client);
}

static struct client *waiting_client(struct waiter *waiter)
{
    return CONTAINER_OF(waiter, struct cleaner, waiter)->client;
}

static void batch_committed(struct waiter *waiter, int result)
{
    struct client *client = waiting_client(waiter);
    client->cleaner->committed = result == 0;
    if (!client->engine->closing)
        end_batch(client, result);
}

/* A slot that is still mapped still holds what was written back. */
static void clear_batch(struct waiter *waiter, int result)
{
    struct client *client = waiting_client(waiter);
    struct cleaner *cleaner = client->cleaner;
    struct store *store = client->engine->store;
    if (client->engine->closing)
        return;
    if (result < 0) {
        end_batch(client, result);
        return;
    }
    for (; cleaner->batch_cleared < client->cleaning.batch_count; cleaner->batch_cleared++) {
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
    store_await_commit(store, RULE(commit_before_evict) ? journal_last_sequence(client) : 0,
                       waiter);
}

static void batch_synced(struct waiter *waiter, int result)
{
    struct client *client = waiting_client(waiter);
    /* Someone else's flush may have been the one to learn that these writes were lost. */
    if (result == 0 && client->cleaner->sync_failures != flusher_failures(client))
        result = flusher_last_error(client);
    clear_batch(waiter, result);
}

static void finish_batch(struct client *client)
{
    struct cleaner *cleaner = client->cleaner;
    enter(client, CLEANER_FINISHING);
    cleaner->waiter.wake = batch_synced;
    if (client->cleaning.batch_count == 0)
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
    uint64_t limit = client_dirty_limit(client), written = client->cleaning.batch_count;
    /* A block that is overwritten during its batch takes two slots until the end of that. */
    uint64_t held = engine->map.dirty + engine->written_back;
    uint64_t room =
        min_u64(room_below(limit, client->map.dirty), room_below(engine_dirty_room(engine), held));
    return holds_up_writers(client) &&
           ((written > room && client->map.dirty <= limit + written) || overdraft_is_due(client));
}

static void run_done(struct clean_run *run)
{
    struct client *client = run->op.client;
    struct cleaner *cleaner = client->cleaner;
    unsigned written = clean_run_end(run, cleaner->batch + client->cleaning.batch_count);
    client->cleaning.batch_count += written;
    client->engine->written_back += written;
    cleaner->pass_is_whole &= !run->has_skipped;
    if (run->op.result < 0)
        cleaner->error = run->op.result;
    cleaner->runs_in_flight--;
    cleaner_wake(client);
    throttle_review(client);
}

static bool start_run(struct client *client, struct clean_run *run)
{
    const struct engine *engine = client->engine;
    struct cleaner *cleaner = client->cleaner;
    uint64_t most =
        min_u64(BATCH_BYTES / engine->block_bytes,
                max_u64(engine->map.slots.capacity, client->map.used) / BATCH_CACHE_SHARE + 1);
    if (cleaner->reached_end || cleaner->error || client_is_leaving(client))
        return false;
    if (!map_next_dirty(&client->map, &client->cleaning.cursor)) {
        cleaner->reached_end = true;
        return false;
    }
    if (cleaner->planned_blocks >= most || cleaner->planned_runs == BATCH_RUNS ||
        is_room_due(client))
        return false;
    uint64_t first = client->cleaning.cursor;
    uint64_t count =
        map_dirty_run(&client->map, first,
                      min_u64(PIECE_BYTES / engine->block_bytes, most - cleaner->planned_blocks),
                      client->plan.io_policy.bridge_bytes / engine->block_bytes);
    INVARIANT(count > 0 && cleaner->planned_blocks + count <= BATCH_BLOCKS);
    client->cleaning.cursor += count;
    cleaner->planned_blocks += count;
    cleaner->planned_runs++;
    cleaner->pass_blocks += count;
    cleaner->runs_in_flight++;
    clean_run_begin(run, first, count, cleaner->with_lost, is_urgent(client));
    return true;
}

/* A guest's write to the disk would queue behind every run in flight. */
static unsigned most_runs(const struct client *client)
{
    uint64_t last_ns = client->port->disk_lane.last_awaited_ns;
    return last_ns && loop_now(client->engine->loop) < last_ns + SHARING_NS ? 1 : CLEANER_RUNS;
}

static void continue_batch(struct client *client)
{
    struct cleaner *cleaner = client->cleaner;
    bool more = true;
    for (unsigned i = 0; i < CLEANER_RUNS && more && cleaner->runs_in_flight < most_runs(client);
         i++)
        if (!clean_run_is_active(&cleaner->runs[i]))
            more = start_run(client, &cleaner->runs[i]);
    if (!more && cleaner->runs_in_flight == 0)
        finish_batch(client);
}

static void begin_batch(struct client *client, bool with_lost, uint64_t now_ns)
{
    struct cleaner *cleaner = client->cleaner;
    INVARIANT(cleaner->stage == CLEANER_IDLE && client->cleaning.batch_count == 0 &&
              client->backing);
    if (client->cleaning.cursor == 0) {
        cleaner->pass_start_ns = now_ns;
        cleaner->pass_is_whole = true;
        cleaner->pass_blocks = 0;
        cleaner->pass_dirty = client->map.dirty;
        cleaner->with_lost = with_lost;
    }
    enter(client, CLEANER_WRITING);
    arena_note_used(&cleaner->arena);
    cleaner->has_worked = true;
    port_note_write_back(client, true);
    cleaner->deferred_since_ns = 0;
    cleaner->pressed = cleaner->reached_end = cleaner->committed = false;
    cleaner->batch_cleared = 0;
    cleaner->planned_blocks = cleaner->planned_runs = 0;
    cleaner->error = 0;
    cleaner->sync_failures = flusher_failures(client);
}

static bool has_to_wait(struct client *client, bool must_end, uint64_t now_ns)
{
    struct cleaner *cleaner = client->cleaner;
    if (is_urgent(client) || pacing_may_demote(client))
        return false;
    cleaner->deferred_since_ns = cleaner->deferred_since_ns ?: now_ns;
    return !must_end || now_ns < cleaner->deferred_since_ns + DRAIN_PATIENCE_NS;
}

static void consider_batch(struct client *client)
{
    struct cleaner *cleaner = client->cleaner;
    struct loop *loop = client->engine->loop;
    if (client->map.dirty == 0) {
        cleaner->hungry = cleaner->pressed = cleaner->overdue = false;
        client->cleaning.failed_batches = 0;
        task_cancel(&cleaner->timer);
        return;
    }
    /* A drain waits for that write, and passes over lost blocks alone would spin meanwhile. */
    if (client->map.dirty == client->map.lost && client->reserved.dirty &&
        client->state == CLIENT_DRAINING)
        return;
    uint64_t now_ns = loop_now(loop), due_ns = due_by_age_ns(client);
    bool draining = client->state == CLIENT_DRAINING || client->barrier.stage == FREEZE_CLEANING;
    bool must_end = draining || cleaner->overdue || mirror_is_owed(client);
    bool all_is_due = must_end || now_ns >= due_ns;
    if (needs_room(client) || all_is_due)
        due_ns = client->cleaning.failed_batches ? cleaner->retry_ns : 0;
    if (due_ns <= now_ns && has_to_wait(client, must_end, now_ns))
        due_ns = now_ns + PACING_RETRY_NS;
    if (due_ns <= now_ns)
        begin_batch(client, all_is_due, now_ns);
    else if (!task_is_pending(&cleaner->timer) || cleaner->timer.due_ns != due_ns)
        loop_schedule(loop, &cleaner->timer, due_ns);
}

static bool may_begin_batch(const struct client *client)
{
    return journal_allows_io(client) && !client_is_purging(client) && !client_is_leaving(client) &&
           (!barrier_rests_cleaner(&client->barrier) || !RULE(freeze_rests_cleaner));
}

static void advance(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct cleaner, task)->client;
    if (client->engine->closing)
        return;
    if (!client->cleaning.is_busy) {
        drain_advance(client);
        if (may_begin_batch(client))
            consider_batch(client);
    }
    if (client->cleaner->stage == CLEANER_WRITING)
        continue_batch(client);
}

static void timer_fired(struct task *task)
{
    cleaner_wake(CONTAINER_OF(task, struct cleaner, timer)->client);
}

bool cleaner_take_activity(struct client *client)
{
    bool has_worked = client->cleaner->has_worked;
    client->cleaner->has_worked = false;
    return has_worked;
}

void cleaner_rest(struct client *client)
{
    if (!client->cleaning.is_busy)
        arena_rest(&client->cleaner->arena);
}

const struct op *cleaner_op_at(const struct client *client, unsigned index)
{
    return &client->cleaner->runs[index].op;
}

slot_id cleaner_slot_at(const struct client *client, unsigned index)
{
    return client->cleaner->batch[index];
}

static void reset(struct cleaner *cleaner, struct client *client, uint64_t oldest_ns)
{
    *cleaner = (struct cleaner){.client = client};
    client->cleaning = (struct cleaner_progress){.oldest_ns = oldest_ns};
    task_init(&cleaner->task, advance);
    task_init(&cleaner->timer, timer_fired);
}

struct cleaner *cleaner_new(struct client *client)
{
    struct cleaner *cleaner = must_calloc(1, sizeof(*cleaner));
    reset(cleaner, client, loop_now(client->engine->loop));
    return cleaner;
}

void cleaner_free(struct cleaner *cleaner)
{
    free(cleaner);
}

void cleaner_attach(struct client *client)
{
    struct cleaner *cleaner = client->cleaner;
    uint64_t blocks = PIECE_BYTES / client->engine->block_bytes;
    arena_init(&cleaner->arena, CLEANER_RUNS * op_memory_bytes(client->engine, blocks));
    for (struct clean_run *run = cleaner->runs; run < cleaner->runs + CLEANER_RUNS; run++) {
        op_init(&run->op, client, NULL);
        bool has_memory = op_take_memory(&run->op, &cleaner->arena, blocks);
        INVARIANT(has_memory);
        run->done = run_done;
    }
    cleaner->batch = must_realloc(NULL, BATCH_BLOCKS, sizeof(slot_id));
    /* Lost blocks get another try, as their device may be back. */
    cleaner->overdue |= client->map.lost > 0;
}

void cleaner_detach(struct client *client)
{
    struct cleaner *cleaner = client->cleaner;
    task_cancel(&cleaner->task);
    task_cancel(&cleaner->timer);
    for (unsigned i = 0; i < CLEANER_RUNS; i++)
        task_cancel(&cleaner->runs[i].op.task);
    arena_destroy(&cleaner->arena);
    free(cleaner->batch);
    reset(cleaner, client, client->cleaning.oldest_ns);
}
