/* The stages of a freeze, which freeze.h describes. */
#include <errno.h>

#include "engine/private.h"

#define HELD_RETRY_NS (10 * NS_PER_MS)

/* The mark of a held op's waiter. Trying a failed write again would only use up the error limit. */
enum held_until {
    HELD_UNTIL_ROOM,
    HELD_UNTIL_THAW,
};

void freeze_wake(struct client *client)
{
    if (freeze_bars_disk(&client->freeze))
        loop_defer(client->engine->loop, &client->freeze.task);
}

void freeze_note_change_begun(struct client *client)
{
    client->freeze.disk_changes++;
}

void freeze_note_change_ended(struct client *client)
{
    client->freeze.disk_changes--;
    freeze_wake(client);
}

static void enter(struct client *client, enum freeze_stage stage)
{
    client->freeze.stage = stage;
    loop_defer(client->engine->loop, &client->freeze.task);
    cleaner_wake(client);
    space_wake(client);
}

void client_thaw(struct client *client)
{
    /* Writes have ignored the bins. */
    if (freeze_wants_dirty(&client->freeze) && client->plan.by_bins)
        purge_begin(client, PURGE_OUTSIDE_BINS);
    list_remove(&client->freeze.flush.link);
    enter(client, FREEZE_THAWED);
    client_wake(client);
}

/* A thaw only defers its work, so the caller hears of the failure before the disk changes. */
static void fail(struct client *client, int error)
{
    client_thaw(client);
    if (!RULE(freeze_fails_before_change))
        waiters_wake(&client->freeze.held, HELD_UNTIL_THAW, 0);
    client->freeze.changed(client->freeze.context, error);
}

static void become_still(struct client *client)
{
    client->freeze.stage = FREEZE_STILL;
    client->freeze.changed(client->freeze.context, 0);
}

static void flushed(struct waiter *waiter, int result)
{
    struct client *client = CONTAINER_OF(waiter, struct client, freeze.flush);
    /* Someone else's flush may have been the one to learn that writes were lost. */
    if (result < 0 || client->freeze.sync_failures != client->flusher.failures)
        fail(client, -EIO);
    else
        become_still(client);
}

static void flush_disk(struct client *client)
{
    client->freeze.stage = FREEZE_FLUSHING;
    if (client->backing && RULE(freeze_syncs_backing))
        flusher_flush(client, &client->freeze.flush);
    else
        become_still(client);
}

static bool is_clean(const struct client *client)
{
    return (client->map.dirty == 0 && client->reserved_dirty == 0 &&
            client->cleaner.stage == CLEANER_IDLE) ||
           !RULE(freeze_cleans_first);
}

static unsigned count_failed_devices(const struct engine *engine)
{
    unsigned count = 0;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        count += engine->info->members[i].failed;
    return count;
}

/* What ends a freeze whether or not a writer waits; 0 if nothing does. */
static int obstacle(const struct client *client)
{
    if (client->leaving.done)
        return -ECANCELED;
    if (client->map.dirty == 0)
        return 0;
    /* Dirty blocks have to leave a failing SSD while it can still be read. */
    if (freeze_rests_cleaner(&client->freeze))
        return count_failed_devices(client->engine) > client->freeze.failed_devices ? -EIO : 0;
    if (!client->backing)
        return -ENOTCONN;
    return client->cleaner.failed_batches || client->map.dirty == client->map.lost ? -EIO : 0;
}

static void advance(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct client, freeze.task);
    struct freeze *freeze = &client->freeze;
    if (client->engine->closing)
        return;
    if (!freeze_bars_disk(freeze)) {
        task_cancel(&freeze->timer);
        waiters_wake(&freeze->held, HELD_UNTIL_THAW, 0);
    } else if (obstacle(client)) {
        fail(client, obstacle(client));
    } else if (freeze->stage == FREEZE_CLEANING && is_clean(client)) {
        enter(client, FREEZE_SETTLING);
        waiters_wake(&freeze->held, HELD_UNTIL_THAW, 0);
    } else if (freeze->stage == FREEZE_SETTLING &&
               (freeze->disk_changes == 0 || !RULE(freeze_awaits_changes))) {
        flush_disk(client);
    }
}

static int why_held(const struct client *client, const struct waiter *waiter)
{
    const struct engine *engine = client->engine;
    if (!client->freeze.may_dirty || client->plan.write_policy == WRITE_POLICY_OFF)
        return -EPERM;
    if (waiter->mark == HELD_UNTIL_THAW || engine->map.slots.capacity == 0 ||
        engine->info->journal == JOURNAL_UNWRITABLE)
        return -EIO;
    return client->freeze.stage == FREEZE_CLEANING ? -ETIMEDOUT : -ENOSPC;
}

/* The time in line behind other held writes counts too. */
static uint64_t deadline_of(const struct waiter *waiter)
{
    const struct op *op = CONTAINER_OF(waiter, struct op, waiter);
    return max_u64(op->request->submitted_ns, op->client->freeze.instant_ns) + FREEZE_PATIENCE_NS;
}

static void watch_held(struct client *client, const struct waiter *waiter)
{
    struct loop *loop = client->engine->loop;
    struct task *timer = &client->freeze.timer;
    uint64_t due_ns = min_u64(loop_now(loop) + HELD_RETRY_NS, deadline_of(waiter));
    if (!task_is_pending(timer) || due_ns < timer->due_ns)
        loop_schedule(loop, timer, due_ns);
}

static void retry_held(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct client, freeze.timer);
    struct freeze *freeze = &client->freeze;
    if (client->engine->closing || !freeze_bars_disk(freeze))
        return;
    LIST_FOR_EACH (node, &freeze->held) {
        if (loop_now(client->engine->loop) >= deadline_of(waiter_of(node))) {
            fail(client, why_held(client, waiter_of(node)));
            return;
        }
        watch_held(client, waiter_of(node));
    }
    waiters_wake(&freeze->held, HELD_UNTIL_ROOM, 0);
}

void freeze_hold(struct op *op, int ssd_error, op_step *retry)
{
    struct waiter *waiter = op_waiter(op, retry);
    waiter->mark = ssd_error ? HELD_UNTIL_THAW : HELD_UNTIL_ROOM;
    list_append(&op->client->freeze.held, &waiter->link);
    watch_held(op->client, waiter);
}

void client_prepare_freeze(struct client *client)
{
    if (client->freeze.stage == FREEZE_THAWED)
        enter(client, FREEZE_PREPARED);
}

void client_freeze(struct client *client, bool may_dirty, client_callback *changed, void *context)
{
    struct freeze *freeze = &client->freeze;
    INVARIANT(!freeze_bars_disk(freeze));
    freeze->may_dirty = may_dirty;
    freeze->changed = changed;
    freeze->context = context;
    freeze->instant_ns = loop_now(client->engine->loop);
    freeze->sync_failures = client->flusher.failures;
    freeze->failed_devices = count_failed_devices(client->engine);
    client->cleaner.failed_batches = 0;
    /* The last thaw may have come in this very turn. */
    LIST_FOR_EACH (node, &freeze->held) {
        waiter_of(node)->mark = HELD_UNTIL_ROOM;
        watch_held(client, waiter_of(node));
    }
    enter(client, is_clean(client) ? FREEZE_SETTLING : FREEZE_CLEANING);
}

void freeze_init(struct client *client)
{
    struct freeze *freeze = &client->freeze;
    freeze->flush.wake = flushed;
    list_init(&freeze->flush.link);
    list_init(&freeze->held);
    task_init(&freeze->task, advance);
    task_init(&freeze->timer, retry_held);
}
