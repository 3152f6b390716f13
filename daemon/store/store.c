/*
 * The top of the store. It takes new records, keeps the callers that wait for room, for a write or
 * for a commit, and runs the pump that drives the other parts. Waiters are woken only from the
 * pump, and never from within the call that made them wait.
 */
#include <errno.h>
#include <stdlib.h>

#include "store/private.h"

/* Recovery reads the data of every uncommitted record, so these bound its time. */
#define COMMIT_AFTER_RECORDS 32768U
#define COMMIT_AFTER_NS (5 * NS_PER_S)

static void wake_waiters(struct store *store)
{
    struct store_info *info = &store->info;
    waiters_wake(&store->written_waiters, info->written, 0);
    waiters_wake(&store->commit_waiters, info->committed, 0);
    if (info->journal == JOURNAL_UNWRITABLE) {
        waiters_wake(&store->written_waiters, UINT64_MAX, -EIO);
        waiters_wake(&store->commit_waiters, UINT64_MAX, -EIO);
        waiters_wake(&store->room_waiters, UINT64_MAX, -EIO);
    }
    while (!list_is_empty(&store->room_waiters) && store_has_room(store)) {
        struct waiter *waiter = waiter_of(list_pop(&store->room_waiters));
        waiter->wake(waiter, 0);
    }
}

static void checkpoint_ended(struct store *store)
{
    if (store->rewrite.active)
        rewrite_finish(store);
    store_wake(store);
}

static void store_pump(struct task *task)
{
    struct store *store = CONTAINER_OF(task, struct store, pump);
    log_finish_write(store);
    rewrite_advance(store);
    if (!store->rewrite.wanted && checkpoint_advance(store))
        checkpoint_ended(store);
    if (!store->rewrite.wanted)
        commit_advance(store);
    if (!store->rewrite.wanted)
        log_start_write(store);
    wake_waiters(store);
}

static void commit_is_due(struct task *task)
{
    struct store *store = CONTAINER_OF(task, struct store, commit.timer);
    if (store->info.appended > store->commit.sequence)
        store_request_commit(store);
}

static void anchor_is_due(struct task *task)
{
    struct store *store = CONTAINER_OF(task, struct store, anchor.timer);
    store->anchor.is_due = true;
    store_wake(store);
}

static void retry_rewrite(struct task *task)
{
    store_wake(CONTAINER_OF(task, struct store, rewrite.retry));
}

struct store *store_create(const struct store_params *params, const struct store_hooks *hooks)
{
    struct store *store = must_calloc(1, sizeof(*store));
    store->params = *params;
    store->hooks = *hooks;
    store->random = params->seed;
    store->resting = params->inspect;
    store->log.buffer = must_alloc_pages(LOG_BUFFER_BYTES);
    store->log.staging = must_alloc_pages(LOG_BUFFER_BYTES);
    store->root.pages = must_alloc_pages((size_t)MEMBERS * PAGE_BYTES);
    store->log.write.store = store->commit.sync.store = store->root.io.store = store;
    task_init(&store->pump, store_pump);
    task_init(&store->commit.timer, commit_is_due);
    task_init(&store->anchor.timer, anchor_is_due);
    task_init(&store->rewrite.retry, retry_rewrite);
    list_init(&store->room_waiters);
    list_init(&store->written_waiters);
    list_init(&store->commit_waiters);
    return store;
}

void store_free(struct store *store)
{
    task_cancel(&store->pump);
    task_cancel(&store->commit.timer);
    task_cancel(&store->anchor.timer);
    task_cancel(&store->rewrite.retry);
    for (size_t i = 0; i < CLIENTS_MAX; i++)
        free(store->clients[i]);
    free(store->log.buffer);
    free(store->log.staging);
    free(store->root.pages);
    free(store);
}

struct store_info *store_info(struct store *store)
{
    return &store->info;
}

bool store_has_room(const struct store *store)
{
    const struct log *log = &store->log;
    const struct checkpoint *checkpoint = &store->checkpoint;
    if (store->rewrite.wanted || store->rewrite.active || checkpoint->stage == CHECKPOINT_CLIENTS ||
        !log_buffer_has_room(log))
        return false;
    uint64_t share = log->journal_bytes / JOURNAL_SHARES;
    uint64_t reach = log->end + LOG_SLACK_BYTES - checkpoint->own_bytes;
    if (checkpoint->stage != CHECKPOINT_IDLE && reach - checkpoint->start > 2 * share)
        return false;
    return reach - log->tail <= 3 * share;
}

uint64_t store_append(struct store *store, const struct record *record)
{
    struct loop *loop = store->params.loop;
    INVARIANT(!store->resting && !store->rewrite.wanted && !store->rewrite.active);
    log_append(store, record);
    if (store_rebinds(store, record))
        store->log.rebound = store->log.end;
    if (record->type == RECORD_PUT)
        store_note_put(store, &record->entry);
    else if (record->type == RECORD_CLIENT || record->type == RECORD_FORGET)
        store_note_client(store, record);

    if (++store->info.appended - store->commit.sequence >= COMMIT_AFTER_RECORDS)
        store->commit.wanted = true;
    else if (!task_is_pending(&store->commit.timer))
        loop_schedule(loop, &store->commit.timer, loop_now(loop) + COMMIT_AFTER_NS);
    store_wake(store);
    return store->info.appended;
}

uint64_t store_append_notes(struct store *store)
{
    notes_take(store);
    for (unsigned i = 0; i < store->note_count; i++)
        store_append(store, &store->notes[i]);
    return store->info.appended;
}

void store_note_index_write(struct store *store, unsigned index)
{
    store->commit.with_new_index |= MEMBER_BIT(index);
}

static void enlist(struct store *store, struct list *waiters, uint64_t mark, struct waiter *waiter)
{
    waiter->mark = mark;
    list_append(waiters, &waiter->link);
    store_wake(store);
}

void store_await_room(struct store *store, struct waiter *waiter)
{
    enlist(store, &store->room_waiters, 0, waiter);
}

void store_await_written(struct store *store, uint64_t sequence, struct waiter *waiter)
{
    enlist(store, &store->written_waiters, sequence, waiter);
}

void store_await_commit(struct store *store, uint64_t sequence, struct waiter *waiter)
{
    if (sequence > store->commit.sequence)
        store->commit.wanted = true;
    enlist(store, &store->commit_waiters, sequence, waiter);
}

void store_request_commit(struct store *store)
{
    store->commit.wanted = true;
    store_wake(store);
}
