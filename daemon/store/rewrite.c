/*
 * A rewrite starts a new log after the old one: at every start and stop, when the members change,
 * and when the journal's device fails. store.h charts its states.
 *
 * What the journal describes does not change until an attempt succeeds. So every attempt writes the
 * same records to the same place, and cannot hurt a superblock that an earlier one left.
 */
#include <errno.h>

#include "common/log.h"
#include "store/private.h"

#define RETRY_NS (5 * NS_PER_S)
#define SMALL_JOURNAL_RATIO 4

static bool can_hold_log(const struct store *store, unsigned index)
{
    const struct member *member = &store->info.members[index];
    /* A member that held the log has room for the checkpoint, even if the estimate says not. */
    bool fits = (store->root.super.mirrors & MEMBER_BIT(index)) ||
                member->geometry.journal_bytes / JOURNAL_SHARES >= checkpoint_bytes(store);
    return member->device && (member->id || index == MEMBER_RESCUE) && fits &&
           !member->is_abandoned && !(store->rewrite.excluded & MEMBER_BIT(index));
}

/* The largest journal areas among the members in that state. */
static uint32_t largest_journals(const struct store *store, bool failed)
{
    const struct member *members = store->info.members;
    uint32_t chosen = 0;
    for (unsigned count = 0; count < MIRRORS_MAX; count++) {
        int best = -1;
        for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++) {
            if ((chosen & MEMBER_BIT(i)) || members[i].failed != failed || !can_hold_log(store, i))
                continue;
            if (best < 0 ||
                members[i].geometry.journal_bytes > members[best].geometry.journal_bytes)
                best = (int)i;
        }
        if (best >= 0)
            chosen |= MEMBER_BIT(best);
    }
    return chosen;
}

/* The smaller area bounds the dirty blocks. Only a mirror is worth most of a large device. */
static uint32_t without_small_journal(const struct store *store, uint32_t chosen)
{
    unsigned one = (unsigned)__builtin_ctz(chosen), other = 31U - (unsigned)__builtin_clz(chosen);
    uint64_t bytes = store->info.members[one].geometry.journal_bytes;
    uint64_t other_bytes = store->info.members[other].geometry.journal_bytes;
    if (bytes * SMALL_JOURNAL_RATIO < other_bytes)
        return MEMBER_BIT(other);
    return other_bytes * SMALL_JOURNAL_RATIO < bytes ? MEMBER_BIT(one) : chosen;
}

static uint32_t choose_mirrors(const struct store *store)
{
    uint32_t healthy = largest_journals(store, false);
    if (healthy)
        return store->params.is_mirrored ? healthy : without_small_journal(store, healthy);
    return can_hold_log(store, MEMBER_RESCUE) ? MEMBER_BIT(MEMBER_RESCUE)
                                              : largest_journals(store, true);
}

static void give_up_for_now(struct store *store)
{
    struct loop *loop = store->params.loop;
    if (store->info.journal != JOURNAL_UNWRITABLE)
        log_error("the cache's journal cannot be written anywhere; writes that need it fail "
                  "until a cache device or the state directory works again");
    store->info.journal = JOURNAL_UNWRITABLE;
    store->hooks.health_changed(store->hooks.context);
    store->rewrite.excluded = 0;
    loop_schedule(loop, &store->rewrite.retry, loop_now(loop) + RETRY_NS);
}

/* A second device may come to qualify at any time, as the checkpoint shrinks until it fits. */
static void review_mirrors(struct store *store)
{
    bool was_switched = store->rewrite.is_review_due;
    store->rewrite.is_review_due = false;
    if (store->params.is_mirrored) {
        int healthy = __builtin_popcount(store->log.mirrors & ~store_failed_members(store));
        if (healthy < MIRRORS_MAX && __builtin_popcount(largest_journals(store, false)) > healthy)
            rewrite_request(store, 0);
    } else if (was_switched && choose_mirrors(store) != store->log.mirrors) {
        rewrite_request(store, 0);
    }
}

void store_set_mirrored(struct store *store, bool is_mirrored)
{
    store->rewrite.is_review_due |= store->params.is_mirrored != is_mirrored;
    store->params.is_mirrored = is_mirrored;
    if (store->rewrite.is_review_due)
        store_wake(store);
}

void rewrite_advance(struct store *store)
{
    struct rewrite *rewrite = &store->rewrite;
    struct commit *commit = &store->commit;
    if (!rewrite->wanted && !rewrite->active && store->log.mirrors)
        review_mirrors(store);
    if (!rewrite->wanted || task_is_pending(&rewrite->retry) || store->log.write.pending ||
        commit->sync.pending || store->root.io.pending)
        return;
    store_note_failed_sync(store,
                           fanout_take_failed(&commit->sync) | fanout_take_failed(&store->root.io));
    commit->stage = COMMIT_IDLE;
    store->anchor.is_due = false;
    task_cancel(&store->anchor.timer);

    uint32_t mirrors = choose_mirrors(store);
    if (!mirrors) {
        give_up_for_now(store);
        return;
    }
    rewrite->wanted = false;
    rewrite->active = true;
    log_restart(store, rewrite->start, rewrite->nonce, mirrors);
    commit->done_position = rewrite->start;
    store->root.super.flags = 0;
    store->root.super.warm = (struct log_range){0};
    checkpoint_begin(store);
}

void rewrite_finish(struct store *store)
{
    bool on_rescue = store->log.mirrors == MEMBER_BIT(MEMBER_RESCUE);
    if (on_rescue && store->info.journal != JOURNAL_ON_RESCUE)
        log_warning("the cache's journal is now in %s; keep that file", store->params.rescue->name);
    if (store->root.failed & MEMBER_BIT(MEMBER_RESCUE))
        log_warning(
            "cannot write %s, so an outdated cache device may not be recognised if it comes "
            "back alone; check the state directory",
            store->params.rescue->name);
    store->info.journal = on_rescue ? JOURNAL_ON_RESCUE : JOURNAL_ON_CACHE;
    store->info.journal_copies = on_rescue ? 0 : (unsigned)__builtin_popcount(store->log.mirrors);
    store->rewrite.active = false;
    commit_publish(store);
}

int rewrite_now(struct store *store, struct error *error)
{
    struct loop *loop = store->params.loop;
    struct rewrite *rewrite = &store->rewrite;
    task_cancel(&rewrite->retry);
    if (!rewrite->active)
        rewrite_request(store, 0);
    store_wake(store);
    while ((rewrite->wanted || rewrite->active) && !task_is_pending(&rewrite->retry))
        loop->turn(loop);
    if (!rewrite->wanted)
        return 0;
    return error_set(error, -EIO,
                     "cannot write the cache's journal; check the cache devices and the space on "
                     "their file systems");
}
