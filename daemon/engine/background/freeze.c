#include "engine/background/freeze.h"

#include <errno.h>
#include <stdlib.h>

#include "common/memory.h"
#include "engine/background/cleaner.h"
#include "engine/background/purge.h"
#include "engine/core/wakeups.h"
#include "engine/durability/flusher.h"
#include "engine/limits/mirror.h"
#include "store/rules.h"

#define HELD_RETRY_NS (10 * NS_PER_MS)

struct freezer {
    struct client *client;
    client_callback *changed;
    void *context;
    uint64_t instant_ns;
    uint64_t sync_failures;  /* the backing disk's, at the instant */
    unsigned failed_devices; /* the cache's, at the instant */
    struct waiter flush;
    struct task task, timer;
};

void freeze_wake(struct client *client)
{
    if (barrier_bars_disk(&client->barrier))
        loop_defer(client->engine->loop, &client->freezer->task);
}

static void enter(struct client *client, enum freeze_stage stage)
{
    client->barrier.stage = stage;
    loop_defer(client->engine->loop, &client->freezer->task);
    wake_cleaner(client);
    wake_writers(client);
}

void client_thaw(struct client *client)
{
    /* Writes have ignored the bins. */
    if (barrier_wants_dirty(&client->barrier) && client->plan.by_bins)
        purge_begin(client, PURGE_OUTSIDE_BINS);
    list_remove(&client->freezer->flush.link);
    enter(client, FREEZE_THAWED);
    wake_client(client);
}

/* A thaw only defers its work, so the caller hears of the failure before the disk changes. */
static void fail(struct client *client, int error)
{
    client_thaw(client);
    if (!RULE(freeze_fails_before_change))
        waiters_wake(&client->barrier.held, HELD_UNTIL_THAW, 0);
    client->freezer->changed(client->freezer->context, error);
}

static void become_still(struct client *client)
{
    client->barrier.stage = FREEZE_STILL;
    client->freezer->changed(client->freezer->context, 0);
}

static void flushed(struct waiter *waiter, int result)
{
    struct client *client = CONTAINER_OF(waiter, struct freezer, flush)->client;
    /* Someone else's flush may have been the one to learn that writes were lost. */
    if (result < 0 || client->freezer->sync_failures != flusher_failures(client))
        fail(client, -EIO);
    else
        become_still(client);
}

static void flush_disk(struct client *client)
{
    client->barrier.stage = FREEZE_FLUSHING;
    if (client->backing && RULE(freeze_syncs_backing))
        flusher_flush(client, &client->freezer->flush);
    else
        become_still(client);
}

static bool is_clean(const struct client *client)
{
    return (client->map.dirty == 0 && client->reserved.dirty == 0 && !client->cleaning.is_busy) ||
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
    if (client_is_leaving(client))
        return -ECANCELED;
    if (client->map.dirty == 0)
        return 0;
    /* Dirty blocks have to leave a failing SSD while it can still be read. */
    if (barrier_rests_cleaner(&client->barrier))
        return count_failed_devices(client->engine) > client->freezer->failed_devices ? -EIO : 0;
    if (!client->backing)
        return -ENOTCONN;
    return client->cleaning.failed_batches || client->map.dirty == client->map.lost ? -EIO : 0;
}

static void advance(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct freezer, task)->client;
    struct freezer *freezer = client->freezer;
    if (client->engine->closing)
        return;
    if (!barrier_bars_disk(&client->barrier)) {
        task_cancel(&freezer->timer);
        waiters_wake(&client->barrier.held, HELD_UNTIL_THAW, 0);
    } else if (obstacle(client)) {
        fail(client, obstacle(client));
    } else if (client->barrier.stage == FREEZE_CLEANING && is_clean(client)) {
        enter(client, FREEZE_SETTLING);
        waiters_wake(&client->barrier.held, HELD_UNTIL_THAW, 0);
    } else if (client->barrier.stage == FREEZE_SETTLING &&
               (client->barrier.disk_changes == 0 || !RULE(freeze_awaits_changes))) {
        flush_disk(client);
    }
}

static int why_held(const struct client *client, const struct waiter *waiter)
{
    const struct engine *engine = client->engine;
    if (!client->barrier.may_dirty || client->plan.write_policy == WRITE_POLICY_OFF)
        return -EPERM;
    if (waiter->mark == HELD_UNTIL_THAW || engine->map.slots.capacity == 0 ||
        engine->info->journal == JOURNAL_UNWRITABLE || mirror_is_degraded(engine))
        return -EIO;
    return client->barrier.stage == FREEZE_CLEANING ? -ETIMEDOUT : -ENOSPC;
}

/* The time in line behind other held writes counts too. */
static uint64_t deadline_of(const struct waiter *waiter)
{
    const struct op *op = CONTAINER_OF(waiter, struct op, waiter);
    return max_u64(op->request->submitted_ns, op->client->freezer->instant_ns) + FREEZE_PATIENCE_NS;
}

void freeze_watch_held(struct client *client, const struct waiter *waiter)
{
    struct loop *loop = client->engine->loop;
    struct task *timer = &client->freezer->timer;
    uint64_t due_ns = min_u64(loop_now(loop) + HELD_RETRY_NS, deadline_of(waiter));
    if (!task_is_pending(timer) || due_ns < timer->due_ns)
        loop_schedule(loop, timer, due_ns);
}

static void retry_held(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct freezer, timer)->client;
    if (client->engine->closing || !barrier_bars_disk(&client->barrier))
        return;
    LIST_FOR_EACH (node, &client->barrier.held) {
        if (loop_now(client->engine->loop) >= deadline_of(waiter_of(node))) {
            fail(client, why_held(client, waiter_of(node)));
            return;
        }
        freeze_watch_held(client, waiter_of(node));
    }
    waiters_wake(&client->barrier.held, HELD_UNTIL_ROOM, 0);
}

void client_prepare_freeze(struct client *client)
{
    if (client->barrier.stage == FREEZE_THAWED)
        enter(client, FREEZE_PREPARED);
}

void client_freeze(struct client *client, bool may_dirty, client_callback *changed, void *context)
{
    struct freezer *freezer = client->freezer;
    INVARIANT(!barrier_bars_disk(&client->barrier));
    client->barrier.may_dirty = may_dirty;
    freezer->changed = changed;
    freezer->context = context;
    freezer->instant_ns = loop_now(client->engine->loop);
    freezer->sync_failures = flusher_failures(client);
    freezer->failed_devices = count_failed_devices(client->engine);
    cleaner_forget_failures(client);
    /* The last thaw may have come in this very turn. */
    LIST_FOR_EACH (node, &client->barrier.held) {
        waiter_of(node)->mark = HELD_UNTIL_ROOM;
        freeze_watch_held(client, waiter_of(node));
    }
    enter(client, is_clean(client) ? FREEZE_SETTLING : FREEZE_CLEANING);
}

struct freezer *freezer_new(struct client *client)
{
    struct freezer *freezer = must_calloc(1, sizeof(*freezer));
    freezer->client = client;
    freezer->flush.wake = flushed;
    list_init(&freezer->flush.link);
    task_init(&freezer->task, advance);
    task_init(&freezer->timer, retry_held);
    return freezer;
}

void freezer_free(struct freezer *freezer)
{
    task_cancel(&freezer->task);
    task_cancel(&freezer->timer);
    free(freezer);
}
