/*
 * The table of all slots, and for each cache device a pool that knows which of them are free.
 * A cursor sweeps each pool and takes the free slots in the order of their places, so blocks that
 * are written together lie together wherever there is room. slot.h has the states.
 *
 * A slot's place is its number on its device, as records give it. Its id is its number in the
 * table.
 *
 * Three kinds of places are not handed out. The hole lies under a journal area that has moved. A
 * loan is free, but a trim of it is in flight. Those from the limit on are leaving in a shrink.
 */
#pragma once

#include "engine/base/bit_tree.h"
#include "engine/map/slot.h"
#include "store/store.h"

struct slot_chain {
    slot_id first, last;
    uint64_t count;
};

/* Slots whose ids and places both follow one another. A pool has one run, until it grows. */
struct slot_run {
    slot_id base;
    uint32_t first_place, count;
    unsigned member;
};

struct slot_pool {
    uint32_t size;
    uint32_t fresh; /* from this place on none was ever used, so their memory is untouched */
    struct slot_chain awaiting_commit, committing;
    /* Free slots are first chained, which is quick for many at once, and sorted bit by bit. */
    struct slot_chain unsorted;
    struct bit_tree sorted; /* by place, like the next two; in recovery, the slots that are taken */
    struct bit_tree changed;  /* the saved index does not say what these hold */
    struct bit_tree unproven; /* these outlived a crash, so a wrong checksum is no device's fault */
    uint64_t cursor;
    uint64_t mapped;

    struct place_range hole, loan;
    uint32_t limit;             /* the size, except in a shrink */
    struct slot_chain withheld; /* from the limit on, and no longer in use */
    struct bit_tree untrimmed;  /* a bit for each trim unit that may have a stale free slot */
    uint64_t trim_mark;         /* so many freed slots are worth trimming */
};

struct slot_table {
    const struct store_info *info;
    struct stretchy memory;
    uint32_t stride, mask_bytes;
    struct slot_pool pools[CACHE_DEVICES_MAX];
    unsigned pool_count;
    struct slot_run *runs;
    unsigned run_count;
    slot_id end;
    uint64_t capacity; /* of the devices that are online */
    uint64_t awaiting_count;
    bool ready;      /* false during recovery, when there are no free lists yet */
    bool is_loading; /* the saved index is being read, so a free slot may still hold a block */

    /* Called when so many slots await a commit that one is worth its cost. */
    void (*wants_commit)(void *context);
    void *context;
    /* Optional: deferred when a pool's `changed` count reaches its mark, or a device changes. */
    struct task *index_task;
    struct loop *loop;
    uint32_t changed_marks[CACHE_DEVICES_MAX];
    /* Optional: deferred when a pool's freed slots reach its `trim_mark`. */
    struct task *trim_task;
    uint32_t trim_unit; /* in slots; 0 if nothing is trimmed */
};

static inline struct slot *slot_at(const struct slot_table *table, slot_id id)
{
    return (struct slot *)(void *)((uint8_t *)table->memory.start + (size_t)id * table->stride);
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

/* How many of the places from `first` up to `end` are in that range. */
static inline uint32_t places_among(struct place_range range, uint64_t first, uint64_t end)
{
    first = max_u64(first, range.first);
    end = min_u64(end, range.end);
    return first < end ? (uint32_t)(end - first) : 0;
}

/* Those that were used before and are neither free nor withheld, among them a loan. */
static inline uint64_t pool_busy(const struct slot_pool *pool)
{
    return pool->fresh - places_among(pool->hole, 0, pool->fresh) - pool_freed(pool) -
           pool->withheld.count;
}

static inline bool pool_has_loan(const struct slot_pool *pool)
{
    return pool->loan.first < pool->loan.end;
}

/* How many of its slots were ever used. They come first. */
static inline uint32_t slot_run_used(const struct slot_table *table, const struct slot_run *run)
{
    uint32_t fresh = table->pools[run->member].fresh;
    return (uint32_t)min_u64(run->count, fresh - min_u64(fresh, run->first_place));
}

void slots_init(struct slot_table *table, const struct store_info *info,
                void (*wants_commit)(void *context), void *context);
void slots_destroy(struct slot_table *table);
/* Takes a slot that a record names, during recovery. It may be taken already. */
void slot_recover(struct slot_table *table, slot_id id);
/* During recovery: the places before this one were used, even if no record names them. */
void slots_recover_used(struct slot_table *table, unsigned member, uint32_t count);
/* During recovery: gives up the slots from that place on. None of them may be taken. */
void slots_cut_pool(struct slot_table *table, unsigned member, uint32_t count);
/* Puts every slot that was used and is not taken on a free list. */
void slots_finish_recovery(struct slot_table *table);

/* Gives a member a pool of unused slots, in place of the one that it had. None may be mapped. */
void slots_renew_pool(struct slot_table *table, unsigned member, uint32_t count);
/* The largest pool that slots_renew_pool could give that member without new ids. */
uint32_t slots_reusable_ids(const struct slot_table *table, unsigned member);
void slots_remove_pool(struct slot_table *table, unsigned member);
/* Whether there are ids, and RAM in the machine, for so many more slots. */
bool slots_can_add(const struct slot_table *table, uint64_t count);
/* Adds unused slots at its end. If `hole` is not empty it lies among them, and is the only one. */
void slots_grow_pool(struct slot_table *table, unsigned member, uint32_t size,
                     struct place_range hole);
/* Call it when a device has joined, left or failed. */
void slots_count_capacity(struct slot_table *table);

unsigned slot_member(const struct slot_table *table, slot_id id);
uint32_t slot_place(const struct slot_table *table, slot_id id);
slot_id slot_in(const struct slot_table *table, unsigned member, uint32_t place);
/* How many slots from this one on are neighbours both by id and on the device. */
uint32_t slot_neighbours(const struct slot_table *table, slot_id id);
/* Where its data lies on its device. */
uint64_t slot_offset(const struct slot_table *table, slot_id id);
bool member_is_online(const struct slot_table *table, unsigned member);
uint64_t slots_free_in(const struct slot_table *table, unsigned member);
uint64_t slots_free(const struct slot_table *table);

/* Reserves a free slot of that member. `is_alone` says that it needs no neighbours. */
slot_id slots_take(struct slot_table *table, unsigned member, bool is_alone);
/* Into how many runs of neighbours the next `count` slots fall. There must be that many free. */
unsigned slots_runs_ahead(struct slot_table *table, unsigned member, unsigned count);
/* Reserves the slot at that place for the block that the saved index names. 0 if it is in use. */
slot_id slot_claim(struct slot_table *table, unsigned member, uint32_t place);
/* Notes that the saved index no longer says what it holds. */
void slot_note_changed(struct slot_table *table, slot_id id);
bool slot_is_unproven(const struct slot_table *table, slot_id id);
/* Moves up to `most` freed slots into `sorted`. */
void slots_sort_freed(struct slot_table *table, unsigned member, uint64_t most);
/* For one that is neither mapped nor pinned. */
void slot_release(struct slot_table *table, slot_id id);
void slot_pin(struct slot_table *table, slot_id id);
void slot_unpin(struct slot_table *table, slot_id id);
void slot_set_mapped(struct slot_table *table, slot_id id, bool mapped);

/* Gives the withheld slots back, and ends the limit. They are free after the next commit. */
void slots_lift_limit(struct slot_table *table, unsigned member);
/* Frees the places of a hole or a loan that has ended. */
void slots_free_range(struct slot_table *table, unsigned member, struct place_range range);
void slots_note_untrimmed(const struct slot_table *table, struct slot_pool *pool, uint32_t first,
                          uint32_t end);
/* Sets the pool's `trim_mark` by what is free now. */
void slots_reset_trim_mark(struct slot_pool *pool);

/* True if a commit would free some. */
bool slots_await_commit(const struct slot_table *table);
void slots_begin_commit(struct slot_table *table);
void slots_end_commit(struct slot_table *table);
