/*
 * The second copies of dirty blocks, in a cache that is mirrored. A copy is a slot that is taken
 * but not mapped. Its original is the block's mapped slot, and the two make a pair.
 *
 * 1. A copy has the same bytes as its original, and lies on another device.
 * 2. The original holds one pin on its copy, for as long as it is mapped and dirty. The copy is
 *    journalled, so after its last pin it waits for a commit like any slot that a record names.
 * 3. A pair is made or parted only together with a record. A doubt is in no record, so it may
 *    change at any time, even between two attempts at a new log.
 *
 * A copy is on no queue and not in the index, so its own links serve to find it: `colder` names the
 * original, and `chain` the next copy whose original is in the same group of neighbouring ids.
 */
#pragma once

#include "engine/map/pool.h"

/* Which slots of a pair have failed a read. */
enum doubt {
    DOUBT_ORIGINAL = 1 << 0,
    DOUBT_COPY = 1 << 1,
    DOUBT_BOTH = DOUBT_ORIGINAL | DOUBT_COPY,
};

_Static_assert(DOUBT_BOTH < 1U << SLOT_USE_BITS, "a copy keeps the doubts in its `uses`");

struct copies {
    struct slot_table *slots;
    void *groups; /* a JudyL map from a group of originals to the first of their copies */
    /* The pairs without a doubt, by the members of the original and of the copy. */
    uint32_t sound[CACHE_DEVICES_MAX][CACHE_DEVICES_MAX];
};

void copies_destroy(struct copies *copies);
/* These three are for block_map.c, which also counts them for each client. */
void copies_add(struct copies *copies, slot_id original, slot_id copy);
void copies_remove(struct copies *copies, slot_id copy);
void copies_set_doubts(struct copies *copies, slot_id copy, unsigned doubts);

/* 0 if it has none. */
slot_id copy_of(const struct copies *copies, slot_id original);
/* The mapped slot whose data this one holds: itself, its original, or 0. */
slot_id original_of(const struct copies *copies, slot_id id);
/* The pairs that have no doubt and no slot on a failed device. */
uint64_t copies_count_safe(const struct copies *copies);

static inline unsigned copy_doubts(const struct copies *copies, slot_id copy)
{
    return slot_at(copies->slots, copy)->uses;
}
