#include "engine/map/pool.h"

#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "store/rules.h"

/* Once this share of the cache awaits it, a commit is worth its cost. */
#define AWAITING_SHARE 32
#define SORTED_PER_TAKE 64U

static void open_pool(struct slot_pool *pool, slot_id base, uint32_t count)
{
    bit_tree_destroy(&pool->sorted);
    *pool = (struct slot_pool){.base = base, .fresh = base, .end = base + count};
    if (count)
        bit_tree_init(&pool->sorted, count);
}

void slots_init(struct slot_table *table, const struct store_info *info,
                void (*wants_commit)(void *context), void *context)
{
    slot_id next = 1;
    *table = (struct slot_table){.info = info, .wants_commit = wants_commit, .context = context};
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++) {
        uint32_t count = info->members[i].geometry.slots;
        open_pool(&table->pools[i], next, count);
        next += count;
        if (count)
            table->pool_count = i + 1;
    }
    table->end = next;
    table->mask_bytes = sectors_mask_bytes(info->block_bytes);
    table->stride = (uint32_t)round_up(offsetof(struct slot, masks) + 2UL * table->mask_bytes, 4);
    table->memory = must_calloc_table(next, table->stride);
    slots_count_capacity(table);
}

/* The ids of a device that has left are used again only by one that takes its place. */
void slots_renew_pool(struct slot_table *table, unsigned member, uint32_t count)
{
    struct slot_pool *pool = &table->pools[member];
    INVARIANT(pool->mapped == 0);
    if (count <= pool->end - pool->base) {
        open_pool(pool, pool->base, count);
        return;
    }
    open_pool(pool, table->end, count);
    table->pool_count = (unsigned)max_u64(table->pool_count, member + 1);
    table->end += count;
    table->memory = must_realloc(table->memory, table->end, table->stride);
}

void slots_remove_pool(struct slot_table *table, unsigned member)
{
    INVARIANT(table->pools[member].mapped == 0);
    open_pool(&table->pools[member], 0, 0);
}

void slots_count_capacity(struct slot_table *table)
{
    table->capacity = 0;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        if (member_is_online(table, i))
            table->capacity += table->info->members[i].geometry.slots;
}

void slots_destroy(struct slot_table *table)
{
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        bit_tree_destroy(&table->pools[i].sorted);
    free(table->memory);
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

void slot_recover(struct slot_table *table, slot_id id)
{
    struct slot_pool *pool = &table->pools[slot_member(table, id)];
    INVARIANT(!table->ready);
    pool->fresh = (slot_id)max_u64(pool->fresh, id + 1);
}

void slots_finish_recovery(struct slot_table *table)
{
    for (struct slot_pool *pool = table->pools; pool < table->pools + table->pool_count; pool++)
        for (slot_id id = pool->base; id < pool->fresh; id++)
            if (!slot_at(table, id)->mapped)
                bit_tree_add(&pool->sorted, id - pool->base);
    table->ready = true;
}

unsigned slot_member(const struct slot_table *table, slot_id id)
{
    unsigned member = 0;
    while (id < table->pools[member].base || id >= table->pools[member].end)
        member++;
    return member;
}

uint64_t slot_offset(const struct slot_table *table, slot_id id)
{
    unsigned member = slot_member(table, id);
    return table->info->members[member].geometry.data_offset +
           (uint64_t)(id - table->pools[member].base) * table->info->block_bytes;
}

bool member_is_online(const struct slot_table *table, unsigned member)
{
    const struct member *state = &table->info->members[member];
    return state->device && !state->failed && !state->is_leaving;
}

uint64_t slots_free_in(const struct slot_table *table, unsigned member)
{
    const struct slot_pool *pool = &table->pools[member];
    return member_is_online(table, member) ? pool_freed(pool) + (pool->end - pool->fresh) : 0;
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

static void sort_freed(struct slot_table *table, struct slot_pool *pool, uint64_t most)
{
    for (; most && pool->unsorted.count; most--, pool->unsorted.count--) {
        bit_tree_add(&pool->sorted, pool->unsorted.first - pool->base);
        pool->unsorted.first = slot_at(table, pool->unsorted.first)->hotter;
    }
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
    sort_freed(table, pool, SORTED_PER_TAKE);
    if (pool->fresh < pool->end && !(is_alone && pool->sorted.count)) {
        memset(slot_at(table, pool->fresh), 0, table->stride);
        return pool->fresh++;
    }
    uint64_t place = next_sorted(pool, pool->cursor);
    bit_tree_remove(&pool->sorted, place);
    pool->cursor = place + 1;
    slot_id id = pool->base + (slot_id)place;
    slot_at(table, id)->journalled = false;
    return id;
}

unsigned slots_runs_ahead(struct slot_table *table, unsigned member, unsigned count)
{
    struct slot_pool *pool = &table->pools[member];
    uint64_t unused = min_u64(count, pool->end - pool->fresh), from = pool->cursor;
    unsigned runs = unused > 0;
    sort_freed(table, pool, (uint64_t)count * SORTED_PER_TAKE);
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
    if (!table->ready)
        return;
    if (!slot_at(table, id)->journalled || !RULE(commit_before_reuse)) {
        chain_push(table, &pool->unsorted, id);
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
    for (unsigned i = 0; i < table->pool_count; i++)
        chain_join(table, &table->pools[i].unsorted, &table->pools[i].committing);
}
