/*
 * Any part of the store may ask for a new log, which rewrite.c then writes. The new log's position
 * and nonce are chosen at the first request, and stay the same for every attempt.
 */
#include "common/log.h"
#include "common/random.h"
#include "store/private.h"

/* The rescue file may take over from any device, so it grows with them while it is not in use. */
static void size_rescue(struct store *store)
{
    struct geometry *geometry = &store->info.members[MEMBER_RESCUE].geometry;
    if (store->root.super.mirrors & MEMBER_BIT(MEMBER_RESCUE))
        return;
    geometry->journal_bytes = max_u64(geometry->journal_bytes, JOURNAL_BYTES_MIN);
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        geometry->journal_bytes =
            max_u64(geometry->journal_bytes, store->info.members[i].geometry.journal_bytes);
    geometry->data_offset = JOURNAL_OFFSET + geometry->journal_bytes;
}

void rewrite_request(struct store *store, uint32_t failed)
{
    struct rewrite *rewrite = &store->rewrite;
    if (rewrite->active) {
        rewrite->excluded |= failed;
        store_fail_members(store, failed, "hold the journal");
    } else if (!rewrite->wanted) {
        if (failed)
            log_warning("writing the cache's journal failed; writing it anew");
        rewrite->start = round_up(store->log.end, PAGE_BYTES);
        rewrite->nonce = RULE(new_log_new_nonce) ? random_next(&store->random) : 1;
        rewrite->excluded = 0;
    }
    if (!rewrite->active) {
        size_rescue(store);
        notes_take(store);
    }
    rewrite->wanted = true;
    store_wake(store);
}
