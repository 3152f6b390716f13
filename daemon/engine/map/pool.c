#include "engine/map/pool.h"

#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "store/rules.h"

/* Once this share of the cache awaits it, a commit is worth its cost. */
#define AWAITING_SHARE 32
#define SORTED_PER_TAKE 64U
/* Once this share of a pool has been freed, it is worth trimming. */
#define TRIM_SHARE 16

static void close_pool(struct slot_pool *pool)
{
    bit_tree_destroy(&pool->sorted);
    bit_tree_destroy(&pool->changed);
    bit_tree_destroy(&pool->unproven);
    bit_tree_destroy(&pool->untrimmed);
    *pool = (struct slot_pool){0};
}

static void drop_runs(struct slot_table *table, unsigned member)
{
    for (unsigned i = table->run_count; i-- > 0;)
        if (table->runs[i].member == member)
            table->runs[i] = table->runs[--table->run_count];
}

static void add_run(struct slot_table *table, struct slot_run run)
{
    table->runs = must_realloc(table->runs, table->run_count + 1, sizeof(run));
    table->runs[table->run_count++] = run;
}

void slots_note_untrimmed(const struct slot_table *table, struct slot_pool *pool, uint32_t first,
                          uint32_t end)
{
    if (!table->trim_unit || first >= end)
        return;
    bit_tree_grow(&pool->untrimmed, (uint32_t)div_round_up(pool->size, table->trim_unit));
    bit_tree_set_range(&pool->untrimmed, first / table->trim_unit,
                       div_round_up(end, table->trim_unit), true);
}

static void set_size(struct slot_table *table, struct slot_pool *pool, uint32_t size)
{
    uint32_t old_size = pool->size;
    pool->size = pool->limit = size;
    bit_tree_grow(&pool->sorted, size);
    bit_tree_grow(&pool->changed, size);
    bit_tree_grow(&pool->unproven, size);
    slots_note_untrimmed(table, pool, old_size, size);
}

static void open_pool(struct slot_table *table, unsigned member, slot_id base, uint32_t count)
{
    struct slot_pool *pool = &table->pools[member];
    close_pool(pool);
    drop_runs(table, member);
    if (count == 0)
        return;
    set_size(table, pool, count);
    pool->hole = geometry_hole(&table->info->members[member].geometry, table->info->block_bytes);
    add_run(table, (struct slot_run){.base = base, .count = count, .member = member});
}

static void add_ids(struct slot_table *table, uint32_t count)
{
    table->end += count;
    stretchy_grow(&table->memory, (size_t)table->end * table->stride, true);
}

static const struct slot_run *run_of(const struct slot_table *table, slot_id id)
{
    const struct slot_run *run = table->runs;
    while (id - run->base >= run->count)
        run++;
    return run;
}

static void wake_index(const struct slot_table *table)
{
    if (table->index_task)
        loop_defer(table->loop, table->index_task);
}

void slots_init(struct slot_table *table, const struct store_info *info,
                void (*wants_commit)(void *context), void *context)
{
    slot_id next = 1;
    *table = (struct slot_table){.info = info, .wants_commit = wants_commit, .context = context};
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++) {
        uint32_t count = info->members[i].geometry.slots;
        open_pool(table, i, next, count);
        next += count;
        if (count)
            table->pool_count = i + 1;
    }
    table->mask_bytes = sectors_mask_bytes(info->block_bytes);
    table->stride = (uint32_t)round_up(offsetof(struct slot, masks) + 2UL * table->mask_bytes, 4);
    add_ids(table, next);
    slots_count_capacity(table);
}

uint32_t slots_reusable_ids(const struct slot_table *table, unsigned member)
{
    return table->pools[member].size ? slot_neighbours(table, slot_in(table, member, 0)) : 0;
}

/* The ids of a device that has left are used again only by one that takes its place. */
void slots_renew_pool(struct slot_table *table, unsigned member, uint32_t count)
{
    INVARIANT(table->pools[member].mapped == 0 && count > 0);
    if (count <= slots_reusable_ids(table, member)) {
        open_pool(table, member, slot_in(table, member, 0), count);
        return;
    }
    open_pool(table, member, table->end, count);
    table->pool_count = (unsigned)max_u64(table->pool_count, member + 1);
    add_ids(table, count);
}

bool slots_can_add(const struct slot_table *table, uint64_t count)
{
    return count <= UINT32_MAX - 1 - table->end &&
           (table->end + count) * table->stride < memory_machine_bytes();
}

void slots_grow_pool(struct slot_table *table, unsigned member, uint32_t size,
                     struct place_range hole)
{
    struct slot_pool *pool = &table->pools[member];
    uint32_t count = size - pool->size;
    INVARIANT(size > pool->size && pool->limit == pool->size && slots_can_add(table, count));
    if (hole.first < hole.end) {
        INVARIANT(pool->hole.first == pool->hole.end && hole.first >= pool->size);
        pool->hole = hole;
    }
    slot_id last = slot_in(table, member, pool->size - 1);
    if (last + 1 == table->end)
        table->runs[run_of(table, last) - table->runs].count += count;
    else
        add_run(table, (struct slot_run){table->end, pool->size, count, member});
    add_ids(table, count);
    set_size(table, pool, size);
}

void slots_remove_pool(struct slot_table *table, unsigned member)
{
    INVARIANT(table->pools[member].mapped == 0);
    open_pool(table, member, 0, 0);
}

void slots_count_capacity(struct slot_table *table)
{
    table->capacity = 0;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        if (member_is_online(table, i))
            table->capacity += table->pools[i].limit -
                               places_among(table->pools[i].hole, 0, table->pools[i].limit);
    wake_index(table);
}

void slots_destroy(struct slot_table *table)
{
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        close_pool(&table->pools[i]);
    free(table->runs);
    stretchy_free(&table->memory);
}

static void chain_join(struct slot_table *table, struct slot_chain *to, struct slot_chain *from)
{
    if (from->count == 0)
        return;
    if (to->count)
        slot_at(table, to->last)->hotter = from->first;
    else
        to->first = from->first;
    to->last = from->last;
    to->count += from->count;
    *from = (struct slot_chain){0};
}

static void chain_push(struct slot_table *table, struct slot_chain *chain, slot_id id)
{
    chain_join(table, chain, &(struct slot_chain){id, id, 1});
}

void slots_recover_used(struct slot_table *table, unsigned member, uint32_t count)
{
    struct slot_pool *pool = &table->pools[member];
    INVARIANT(!table->ready);
    pool->fresh = (uint32_t)max_u64(pool->fresh, min_u64(count, pool->size));
}

void slot_recover(struct slot_table *table, slot_id id)
{
    unsigned member = slot_member(table, id);
    slots_recover_used(table, member, slot_place(table, id) + 1);
    bit_tree_include(&table->pools[member].sorted, slot_place(table, id));
}

void slots_cut_pool(struct slot_table *table, unsigned member, uint32_t count)
{
    struct slot_pool *pool = &table->pools[member];
    INVARIANT(!table->ready && bit_tree_next(&pool->sorted, count) == BIT_TREE_NONE);
    for (struct slot_run *run = table->runs; run < table->runs + table->run_count; run++)
        if (run->member == member)
            run->count = count;
    pool->size = pool->limit = count;
    pool->fresh = (uint32_t)min_u64(pool->fresh, count);
    slots_count_capacity(table);
}

void slots_finish_recovery(struct slot_table *table)
{
    for (struct slot_pool *pool = table->pools; pool < table->pools + table->pool_count; pool++) {
        /* The journal may be older than the saved index, which then knows what a slot holds. */
        for (uint64_t place = 0; (place = bit_tree_next(&pool->changed, place)) != BIT_TREE_NONE;
             place++)
            if (!bit_tree_has(&pool->sorted, place))
                bit_tree_remove(&pool->changed, place);
        if (pool->size)
            bit_tree_invert(&pool->sorted, pool->fresh);
        bit_tree_set_range(&pool->sorted, pool->hole.first, min_u64(pool->hole.end, pool->fresh),
                           false);
    }
    table->ready = true;
}

unsigned slot_member(const struct slot_table *table, slot_id id)
{
    return run_of(table, id)->member;
}

uint32_t slot_place(const struct slot_table *table, slot_id id)
{
    const struct slot_run *run = run_of(table, id);
    return run->first_place + (id - run->base);
}

slot_id slot_in(const struct slot_table *table, unsigned member, uint32_t place)
{
    const struct slot_run *run = table->runs;
    INVARIANT(place < table->pools[member].size);
    while (run->member != member || place - run->first_place >= run->count)
        run++;
    return run->base + (place - run->first_place);
}

uint32_t slot_neighbours(const struct slot_table *table, slot_id id)
{
    const struct slot_run *run = run_of(table, id);
    return run->count - (id - run->base);
}

uint64_t slot_offset(const struct slot_table *table, slot_id id)
{
    return table->info->members[slot_member(table, id)].geometry.data_offset +
           (uint64_t)slot_place(table, id) * table->info->block_bytes;
}

bool member_is_online(const struct slot_table *table, unsigned member)
{
    const struct member *state = &table->info->members[member];
    return state->device && !state->failed && !state->is_leaving;
}

/* Those that were never used, and can be handed out. */
static uint32_t unused_in(const struct slot_pool *pool)
{
    return pool->limit - (uint32_t)min_u64(pool->fresh, pool->limit) -
           places_among(pool->hole, pool->fresh, pool->limit) -
           places_among(pool->loan, pool->fresh, pool->limit);
}

static uint32_t take_unused(struct slot_pool *pool)
{
    for (;;) {
        if (places_among(pool->hole, pool->fresh, pool->fresh + UINT64_C(1)))
            pool->fresh = pool->hole.end;
        else if (places_among(pool->loan, pool->fresh, pool->fresh + UINT64_C(1)))
            pool->fresh = pool->loan.end;
        else
            return pool->fresh++;
    }
}

uint64_t slots_free_in(const struct slot_table *table, unsigned member)
{
    const struct slot_pool *pool = &table->pools[member];
    return member_is_online(table, member) ? pool_freed(pool) + unused_in(pool) : 0;
}

uint64_t slots_free(const struct slot_table *table)
{
    uint64_t count = 0;
    for (unsigned i = 0; i < table->pool_count; i++)
        count += slots_free_in(table, i);
    return count;
}

bool slots_await_commit(const struct slot_table *table)
{
    for (unsigned i = 0; i < table->pool_count; i++)
        if (table->pools[i].awaiting_commit.count || table->pools[i].committing.count)
            return true;
    return false;
}

void slots_sort_freed(struct slot_table *table, unsigned member, uint64_t most)
{
    struct slot_pool *pool = &table->pools[member];
    for (; most && pool->unsorted.count; most--, pool->unsorted.count--) {
        uint32_t place = slot_place(table, pool->unsorted.first);
        bit_tree_add(&pool->sorted, place);
        if (pool->untrimmed.size)
            bit_tree_include(&pool->untrimmed, place / table->trim_unit);
        pool->unsorted.first = slot_at(table, pool->unsorted.first)->hotter;
    }
}

static uint64_t trim_mark_now(const struct slot_pool *pool)
{
    return pool_freed(pool) + pool->size / TRIM_SHARE + 1;
}

void slots_reset_trim_mark(struct slot_pool *pool)
{
    pool->trim_mark = trim_mark_now(pool);
}

static void note_freed(const struct slot_table *table, const struct slot_pool *pool)
{
    if (table->trim_task && pool->size && pool_freed(pool) >= pool->trim_mark)
        loop_defer(table->loop, table->trim_task);
}

void slots_free_range(struct slot_table *table, unsigned member, struct place_range range)
{
    struct slot_pool *pool = &table->pools[member];
    bit_tree_set_range(&pool->sorted, range.first, min_u64(range.end, pool->fresh), true);
}

void slots_lift_limit(struct slot_table *table, unsigned member)
{
    struct slot_pool *pool = &table->pools[member];
    chain_join(table, &pool->awaiting_commit, &pool->withheld);
    pool->limit = pool->size;
    slots_count_capacity(table);
    table->wants_commit(table->context);
}

static uint64_t next_sorted(const struct slot_pool *pool, uint64_t from)
{
    uint64_t next = bit_tree_next(&pool->sorted, from);
    return next == BIT_TREE_NONE ? bit_tree_next(&pool->sorted, 0) : next;
}

/* Unused slots lie together, but a file system has to note the first write to each. */
slot_id slots_take(struct slot_table *table, unsigned member, bool is_alone)
{
    struct slot_pool *pool = &table->pools[member];
    slots_sort_freed(table, member, SORTED_PER_TAKE);
    pool->trim_mark = min_u64(pool->trim_mark, trim_mark_now(pool));
    if (unused_in(pool) && !(is_alone && pool->sorted.count && !table->is_loading)) {
        slot_id id = slot_in(table, member, take_unused(pool));
        memset(slot_at(table, id), 0, table->stride);
        return id;
    }
    uint64_t place = next_sorted(pool, pool->cursor);
    pool->cursor = place + 1;
    slot_id id = slot_claim(table, member, (uint32_t)place);
    if (table->is_loading)
        slot_note_changed(table, id);
    return id;
}

slot_id slot_claim(struct slot_table *table, unsigned member, uint32_t place)
{
    struct slot_pool *pool = &table->pools[member];
    if (!bit_tree_has(&pool->sorted, place))
        return 0;
    bit_tree_remove(&pool->sorted, place);
    bit_tree_exclude(&pool->unproven, place);
    slot_id id = slot_in(table, member, place);
    slot_at(table, id)->journalled = false;
    return id;
}

void slot_note_changed(struct slot_table *table, slot_id id)
{
    unsigned member = slot_member(table, id);
    struct bit_tree *changed = &table->pools[member].changed;
    bit_tree_include(changed, slot_place(table, id));
    if (changed->count == table->changed_marks[member])
        wake_index(table);
}

bool slot_is_unproven(const struct slot_table *table, slot_id id)
{
    return bit_tree_has(&table->pools[slot_member(table, id)].unproven, slot_place(table, id));
}

unsigned slots_runs_ahead(struct slot_table *table, unsigned member, unsigned count)
{
    struct slot_pool *pool = &table->pools[member];
    uint64_t unused = min_u64(count, unused_in(pool)), from = pool->cursor;
    unsigned runs = unused > 0;
    slots_sort_freed(table, member, (uint64_t)count * SORTED_PER_TAKE);
    for (uint64_t taken = unused; taken < count; taken++) {
        uint64_t place = next_sorted(pool, from);
        runs += taken == unused || place != from;
        from = place + 1;
    }
    return runs;
}

void slot_release(struct slot_table *table, slot_id id)
{
    struct slot_pool *pool = &table->pools[slot_member(table, id)];
    if (!table->ready) {
        bit_tree_exclude(&pool->sorted, slot_place(table, id));
        return;
    }
    if (pool->limit < pool->size && slot_place(table, id) >= pool->limit) {
        chain_push(table, &pool->withheld, id);
        return;
    }
    if (!slot_at(table, id)->journalled || !RULE(commit_before_reuse)) {
        chain_push(table, &pool->unsorted, id);
        note_freed(table, pool);
        return;
    }
    chain_push(table, &pool->awaiting_commit, id);
    if (++table->awaiting_count == table->capacity / AWAITING_SHARE + 1)
        table->wants_commit(table->context);
}

void slot_set_mapped(struct slot_table *table, slot_id id, bool mapped)
{
    slot_at(table, id)->mapped = mapped;
    table->pools[slot_member(table, id)].mapped += mapped ? 1 : UINT64_MAX;
    slot_note_changed(table, id);
}

void slot_pin(struct slot_table *table, slot_id id)
{
    slot_at(table, id)->pins++;
}

void slot_unpin(struct slot_table *table, slot_id id)
{
    struct slot *slot = slot_at(table, id);
    INVARIANT(slot->pins > 0);
    if (--slot->pins == 0 && !slot->mapped)
        slot_release(table, id);
}

void slots_begin_commit(struct slot_table *table)
{
    for (unsigned i = 0; i < table->pool_count; i++)
        chain_join(table, &table->pools[i].committing, &table->pools[i].awaiting_commit);
    table->awaiting_count = 0;
}

void slots_end_commit(struct slot_table *table)
{
    for (unsigned i = 0; i < table->pool_count; i++) {
        chain_join(table, &table->pools[i].unsorted, &table->pools[i].committing);
        note_freed(table, &table->pools[i]);
    }
}
