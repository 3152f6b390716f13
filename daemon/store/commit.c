/*
 * A commit makes all records so far durable, for everyone who waits. It closes the page, writes it,
 * syncs, and then writes a marker, which is a COMMIT record. The marker tells recovery that a
 * mismatch before it is damage, and not a write that a power loss cut short.
 *
 * Damage can destroy the markers too, so now and then a commit's position is also written to the
 * superblocks, as the anchor. That bounds how far recovery has to search for markers behind a bad
 * record.
 *
 *   IDLE          --seal------------> WRITING
 *   WRITING       --sync_members----> SYNCING
 *   SYNCING       --finish_sync-----> MARKING, or AWAITING_ROOT if it needs an anchor
 *   IDLE          --commit_advance--> AWAITING_ROOT, when the anchor's timer is due
 *   AWAITING_ROOT --begin_anchor----> ANCHORING
 *   ANCHORING     --finish_anchor---> MARKING, or IDLE if the marker is already written
 *   MARKING       --commit_advance--> IDLE, and the records count as committed
 *
 * One commit runs at a time. After a failure, rewrite_advance returns any stage to IDLE.
 */
#include <string.h>

#include "store/private.h"

#define FREQUENT_NS (10 * NS_PER_MS)
#define ANCHOR_AFTER_NS NS_PER_S

void commit_publish(struct store *store)
{
    INVARIANT(store->info.committed <= store->commit.sequence);
    INVARIANT(store->commit.sequence <= store->info.appended);
    store->info.committed = store->commit.sequence;
    store->info.written = max_u64(store->info.written, store->info.committed);
    store->hooks.committed(store->hooks.context);
}

bool store_commits_often(const struct store *store)
{
    return store->commit.is_frequent &&
           loop_now(store->params.loop) - store->commit.sealed_ns < FREQUENT_NS;
}

static void seal(struct store *store)
{
    struct commit *commit = &store->commit;
    commit->wanted = false;
    store->hooks.sealed(store->hooks.context);
    bool checkpoint_waits = store->checkpoint.stage == CHECKPOINT_COMMIT;
    if (store->info.appended == store->info.committed && !checkpoint_waits) {
        commit_publish(store);
        return;
    }
    /* A page with committed records is never written again, so no later tear can hurt them. */
    log_pad(store);
    uint64_t now_ns = loop_now(store->params.loop);
    commit->is_frequent = now_ns - commit->sealed_ns < FREQUENT_NS;
    commit->sealed_ns = now_ns;
    commit->sequence = store->info.appended;
    commit->position = store->log.end;
    commit->syncing |= commit->unsynced;
    commit->unsynced = 0;
    for (unsigned i = 0; i < MEMBERS; i++) {
        commit->syncing_partners[i] |= commit->unsynced_partners[i];
        commit->unsynced_partners[i] = 0;
    }
    commit->stage = COMMIT_WRITING;
}

static void sync_members(struct store *store)
{
    struct commit *commit = &store->commit;
    uint32_t mirrors = store->log.mirrors;
    /* The result of every earlier sync has been dealt with. */
    INVARIANT(commit->sync.pending == 0 && commit->sync.failed == 0);
    fanout_sync(&commit->sync,
                (RULE(commit_syncs_journal) ? mirrors : 0) |
                    (RULE(commit_syncs_data) ? commit->syncing & ~mirrors : 0) |
                    (commit->with_new_index & store_present_members(store) & ~mirrors));
    commit->with_new_index = 0;
    commit->stage = COMMIT_SYNCING;
}

static void mark(struct store *store)
{
    struct commit *commit = &store->commit;
    /* A marker vouches only for whole pages that were written and then synced. */
    INVARIANT(commit->position % PAGE_BYTES == 0 && commit->position <= store->log.end);
    INVARIANT(commit->position <= store->log.written || !RULE(record_before_sync));
    INVARIANT(commit->sync.pending == 0 && commit->syncing == 0);
    log_append(store, &(struct record){.type = RECORD_COMMIT, .committed = commit->position});
    commit->marker_end = store->log.end;
    commit->stage = COMMIT_MARKING;
}

/* A salvage must know of each client id that changed hands, even if that record is destroyed. */
static bool needs_anchor(const struct store *store)
{
    const struct log *log = &store->log;
    uint64_t anchored = store->anchor.position;
    return !store->rewrite.active &&
           (log->end >= anchored + log_reach_bytes(log) || log->rebound > anchored);
}

static void begin_anchor(struct store *store)
{
    /* The superblocks have one writer at a time, and name a new log only when it is whole. */
    INVARIANT(store->root.io.pending == 0 && !store->rewrite.active);
    store->anchor.is_due = false;
    task_cancel(&store->anchor.timer);
    root_begin(store, store->log.mirrors, store->log.tail, store->commit.position);
    store->commit.stage = COMMIT_ANCHORING;
}

static void finish_anchor(struct store *store)
{
    struct commit *commit = &store->commit;
    if (store->root.failed) {
        rewrite_request(store, store->root.failed);
        return;
    }
    store->anchor.position = commit->position;
    if (commit->done_position < commit->position)
        mark(store);
    else
        commit->stage = COMMIT_IDLE;
    store_wake(store);
}

/* Only a commit that somebody relies on is a promise, so only that is worth an anchor. */
void store_note_promise(struct store *store)
{
    struct loop *loop = store->params.loop;
    if (store->commit.position > store->anchor.position && !task_is_pending(&store->anchor.timer))
        loop_schedule(loop, &store->anchor.timer, loop_now(loop) + ANCHOR_AFTER_NS);
}

static void finish_sync(struct store *store)
{
    struct commit *commit = &store->commit;
    uint32_t failed = fanout_take_failed(&commit->sync);
    store_note_failed_sync(store, failed);
    commit->syncing = 0;
    memset(commit->syncing_partners, 0, sizeof(commit->syncing_partners));
    store_fail_members(store, failed & ~store->log.mirrors, "sync");
    /*
     * After a failed sync, data may be missing. If the marker were lost too, recovery would take
     * that for a torn write and fall back to older data. So a new log is written: its superblocks
     * vouch for the records, and a read of the missing data gives an error.
     */
    if ((failed & store->log.mirrors) || (failed && !store->rewrite.active)) {
        rewrite_request(store, failed & store->log.mirrors);
        return;
    }
    if (needs_anchor(store))
        commit->stage = COMMIT_AWAITING_ROOT;
    else
        mark(store);
}

/* A rewrite commits once. A second marker would vouch for a page that a retry leaves open. */
static bool may_seal(const struct store *store)
{
    return !store->rewrite.active || (store->checkpoint.stage == CHECKPOINT_COMMIT &&
                                      store->commit.done_position < store->checkpoint.end);
}

void commit_advance(struct store *store)
{
    struct commit *commit = &store->commit;
    if (commit->stage == COMMIT_MARKING && store->log.written >= commit->marker_end) {
        commit->stage = COMMIT_IDLE;
        commit->done_position = commit->position;
        if (!store->rewrite.active) {
            if (!list_is_empty(&store->commit_waiters))
                store_note_promise(store);
            commit_publish(store);
        }
        if (store->checkpoint.stage == CHECKPOINT_COMMIT)
            store_wake(store);
    }
    if (commit->stage == COMMIT_IDLE && store->anchor.is_due && !store->rewrite.active &&
        commit->position > store->anchor.position)
        commit->stage = COMMIT_AWAITING_ROOT;
    if (commit->stage == COMMIT_IDLE && commit->wanted && may_seal(store))
        seal(store);
    if (commit->stage == COMMIT_WRITING &&
        (store->log.written >= commit->position || !RULE(record_before_sync)))
        sync_members(store);
    if (commit->stage == COMMIT_SYNCING && commit->sync.pending == 0)
        finish_sync(store);
    if (commit->stage == COMMIT_AWAITING_ROOT && store->checkpoint.stage != CHECKPOINT_ROOT)
        begin_anchor(store);
    if (commit->stage == COMMIT_ANCHORING && root_advance(store))
        finish_anchor(store);
}
