/*
 * The table of all slots, and for each cache device a pool that knows which of them are free.
 * A cursor sweeps each pool and takes the free slots in the order of their places, so blocks that
 * are written together lie together wherever there is room. slot.h has the states.
 */
#pragma once

#include "engine/base/bit_tree.h"
#include "engine/map/slot.h"
#include "store/store.h"

struct slot_chain {
    slot_id first, last;
    uint64_t count;
};

struct slot_pool {
    slot_id base, end;
    slot_id fresh; /* from here on none was ever used, so their memory is untouched */
    struct slot_chain awaiting_commit, committing;
    /* Free slots are first chained, which is quick for many at once, and sorted bit by bit. */
    struct slot_chain unsorted;
    struct bit_tree sorted; /* by their distance from `base` */
    uint64_t cursor;
    uint64_t mapped;
};

struct slot_table {
    const struct store_info *info;
    uint8_t *memory;
    uint32_t stride, mask_bytes;
    struct slot_pool pools[CACHE_DEVICES_MAX];
    unsigned pool_count;
    slot_id end;
    uint64_t capacity; /* of the devices that are online */
    uint64_t awaiting_count;
    bool ready; /* false during recovery, when there are no free lists yet */

    /* Called when so many slots await a commit that one is worth its cost. */
    void (*wants_commit)(void *context);
    void *context;
};

static inline struct slot *slot_at(const struct slot_table *table, slot_id id)
{
    return (struct slot *)(void *)(table->memory + (size_t)id * table->stride);
}

static inline sector_mask slot_valid(const struct slot_table *table, const struct slot *slot)
{
    return sectors_load(slot->masks, table->mask_bytes);
}

static inline sector_mask slot_dirty(const struct slot_table *table, const struct slot *slot)
{
    return sectors_load(slot->masks + table->mask_bytes, table->mask_bytes);
}

/* Those that were used before and are free now. */
static inline uint64_t pool_freed(const struct slot_pool *pool)
{
    return pool->unsorted.count + pool->sorted.count;
}

void slots_init(struct slot_table *table, const struct store_info *info,
                void (*wants_commit)(void *context), void *context);
void slots_destroy(struct slot_table *table);
/* For a slot that a record names, during recovery. */
void slot_recover(struct slot_table *table, slot_id id);
/* Puts every slot that was used and is not mapped on a free list. */
void slots_finish_recovery(struct slot_table *table);

/* Gives a member a pool of unused slots, in place of the one that it had. None may be mapped. */
void slots_renew_pool(struct slot_table *table, unsigned member, uint32_t count);
void slots_remove_pool(struct slot_table *table, unsigned member);
/* Call it when a device has joined, left or failed. */
void slots_count_capacity(struct slot_table *table);

unsigned slot_member(const struct slot_table *table, slot_id id);
/* Where its data lies on its device. */
uint64_t slot_offset(const struct slot_table *table, slot_id id);
bool member_is_online(const struct slot_table *table, unsigned member);
uint64_t slots_free_in(const struct slot_table *table, unsigned member);
uint64_t slots_free(const struct slot_table *table);

/* Reserves a free slot of that member. `is_alone` says that it needs no neighbours. */
slot_id slots_take(struct slot_table *table, unsigned member, bool is_alone);
/* Into how many runs of neighbours the next `count` slots fall. There must be that many free. */
unsigned slots_runs_ahead(struct slot_table *table, unsigned member, unsigned count);
/* For one that is neither mapped nor pinned. */
void slot_release(struct slot_table *table, slot_id id);
void slot_pin(struct slot_table *table, slot_id id);
void slot_unpin(struct slot_table *table, slot_id id);
void slot_set_mapped(struct slot_table *table, slot_id id, bool mapped);

/* True if a commit would free some. */
bool slots_await_commit(const struct slot_table *table);
void slots_begin_commit(struct slot_table *table);
void slots_end_commit(struct slot_table *table);
