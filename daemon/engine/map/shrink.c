#include "engine/map/shrink.h"

#define SLOTS_PER_STEP 1024U
/* Where only words of bits and whole pages are handled. */
#define PLACES_PER_STEP 65536U

void slots_set_limit(struct slot_table *table, unsigned member, uint32_t limit)
{
    INVARIANT(limit > 0 && limit <= table->pools[member].size);
    table->pools[member].limit = limit;
    slots_count_capacity(table);
}

bool slots_withhold_free(struct slot_table *table, unsigned member)
{
    struct slot_pool *pool = &table->pools[member];
    slots_sort_freed(table, member, SLOTS_PER_STEP);
    for (unsigned work = 0; work < SLOTS_PER_STEP; work++) {
        uint64_t place = bit_tree_next(&pool->sorted, pool->limit);
        if (place == BIT_TREE_NONE)
            return pool->unsorted.count == 0;
        slot_release(table, slot_claim(table, member, (uint32_t)place));
    }
    return false;
}

bool slots_are_vacated(const struct slot_table *table, unsigned member)
{
    const struct slot_pool *pool = &table->pools[member];
    return pool->fresh <=
           pool->limit + pool->withheld.count + places_among(pool->hole, pool->limit, pool->fresh);
}

/* Ids at the end of the table can be used again. Their slots are neither mapped nor pinned. */
static uint32_t cut_last_run(struct slot_table *table, unsigned member, uint32_t most)
{
    struct slot_run *run = table->runs;
    while (run->member != member || run->first_place + run->count != table->pools[member].size)
        run++;
    uint32_t count = (uint32_t)min_u64(most, run->count);
    if (run->base + run->count == table->end)
        table->end -= count;
    run->count -= count;
    stretchy_release(&table->memory, (size_t)(run->base + run->count) * table->stride,
                     (size_t)count * table->stride);
    if (run->count == 0)
        *run = table->runs[--table->run_count];
    return count;
}

bool slots_cut_at_limit(struct slot_table *table, unsigned member)
{
    struct slot_pool *pool = &table->pools[member];
    uint32_t end = pool->size;
    if (end == pool->limit)
        return true;
    INVARIANT(slots_are_vacated(table, member) && !pool_has_loan(pool));
    pool->withheld = (struct slot_chain){0};
    pool->fresh = (uint32_t)min_u64(pool->fresh, pool->limit);
    pool->hole.first = (uint32_t)min_u64(pool->hole.first, pool->limit);
    pool->hole.end = (uint32_t)min_u64(pool->hole.end, pool->limit);
    pool->size -=
        cut_last_run(table, member, (uint32_t)min_u64(PLACES_PER_STEP, end - pool->limit));
    bit_tree_set_range(&pool->changed, pool->size, end, false);
    bit_tree_set_range(&pool->unproven, pool->size, end, false);
    return false;
}

bool slots_fill_hole(struct slot_table *table, unsigned member)
{
    struct slot_pool *pool = &table->pools[member];
    struct place_range part = pool->hole;
    part.end = (uint32_t)min_u64(part.end, (uint64_t)part.first + PLACES_PER_STEP);
    pool->hole.first = part.end;
    slots_free_range(table, member, part);
    slots_note_untrimmed(table, pool, part.first, part.end);
    return pool->hole.first == pool->hole.end;
}
