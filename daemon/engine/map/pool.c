/* Which slots are free. Freed ones are reused oldest first, so neighbours stay together. */
#include <stdlib.h>
#include <string.h>

#include "engine/private.h"

/* Past this share of the cache in limbo, a commit is worth its cost. */
#define AWAITING_SHARE 32

void slots_init(struct slot_table *table, const struct store_info *info)
{
    slot_id next = 1;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++) {
        uint32_t count = info->members[i].geometry.slots;
        table->pools[i] = (struct slot_pool){.base = next, .fresh = next, .end = next + count};
        next += count;
        if (count)
            table->pool_count = i + 1;
    }
    table->end = next;
    table->mask_bytes = sectors_mask_bytes(info->block_bytes);
    table->stride = (uint32_t)round_up(offsetof(struct slot, masks) + 2UL * table->mask_bytes, 4);
    table->memory = must_calloc_table(next, table->stride);
    table->bucket_count = round_up(next / INDEX_CHAIN + 1, INDEX_NEIGHBOURS);
    table->buckets = must_calloc_table(table->bucket_count, sizeof(slot_id));
    /* Touched now, or the first requests would wait for hundreds of huge pages at once. */
    explicit_bzero(table->buckets, table->bucket_count * sizeof(slot_id));
}

/* The ids of a device that has left are not used again. */
void slots_add_pool(struct slot_table *table, unsigned member, uint32_t count)
{
    table->pools[member] =
        (struct slot_pool){.base = table->end, .fresh = table->end, .end = table->end + count};
    table->pool_count = (unsigned)max_u64(table->pool_count, member + 1);
    table->end += count;
    table->memory = must_realloc(table->memory, table->end, table->stride);
}

void slots_destroy(struct slot_table *table)
{
    free(table->memory);
    free(table->buckets);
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

void slots_finish_recovery(struct slot_table *table)
{
    for (struct slot_pool *pool = table->pools; pool < table->pools + table->pool_count; pool++)
        for (slot_id id = pool->base; id < pool->fresh; id++)
            if (!slot_at(table, id)->mapped)
                chain_push(table, &pool->free, id);
    table->ready = true;
}

unsigned slot_member(const struct slot_table *table, slot_id id)
{
    unsigned member = 0;
    while (id < table->pools[member].base || id >= table->pools[member].end)
        member++;
    return member;
}

uint64_t slot_offset(const struct engine *engine, slot_id id)
{
    unsigned member = slot_member(&engine->slots, id);
    return engine->info->members[member].geometry.data_offset +
           (uint64_t)(id - engine->slots.pools[member].base) * engine->block_bytes;
}

bool member_is_online(const struct engine *engine, unsigned member)
{
    const struct member *state = &engine->info->members[member];
    return state->device && !state->failed && !state->is_leaving;
}

uint64_t slots_free_in(const struct engine *engine, unsigned member)
{
    const struct slot_pool *pool = &engine->slots.pools[member];
    return member_is_online(engine, member) ? pool->free.count + (pool->end - pool->fresh) : 0;
}

uint64_t slots_free(const struct engine *engine)
{
    uint64_t count = 0;
    for (unsigned i = 0; i < engine->slots.pool_count; i++)
        count += slots_free_in(engine, i);
    return count;
}

bool slots_await_commit(const struct slot_table *table)
{
    for (unsigned i = 0; i < table->pool_count; i++)
        if (table->pools[i].awaiting_commit.count || table->pools[i].committing.count)
            return true;
    return false;
}

/* Unused slots lie together, but a file system has to note the first write to each. */
static slot_id take_from(struct slot_table *table, struct slot_pool *pool, bool is_alone)
{
    if (pool->fresh < pool->end && !(is_alone && pool->free.count)) {
        memset(slot_at(table, pool->fresh), 0, table->stride);
        return pool->fresh++;
    }
    slot_id id = pool->free.first;
    INVARIANT(pool->free.count > 0);
    pool->free.first = slot_at(table, id)->hotter;
    pool->free.count--;
    return id;
}

void slots_take(struct engine *engine, slot_id *ids, unsigned count)
{
    unsigned member = placement_choose(engine, count);
    for (unsigned taken = 0; taken < count; taken++) {
        if (slots_free_in(engine, member) == 0)
            member = placement_choose(engine, count - taken);
        slot_id id = take_from(&engine->slots, &engine->slots.pools[member], count == 1);
        slot_at(&engine->slots, id)->journalled = false;
        unsigned place = taken;
        for (; place > 0 && ids[place - 1] > id; place--)
            ids[place] = ids[place - 1];
        ids[place] = id;
    }
}

void slot_release(struct engine *engine, slot_id id)
{
    struct slot_table *table = &engine->slots;
    struct slot_pool *pool = &table->pools[slot_member(table, id)];
    if (!table->ready)
        return;
    if (!slot_at(table, id)->journalled || !RULE(commit_before_reuse)) {
        chain_push(table, &pool->free, id);
        return;
    }
    chain_push(table, &pool->awaiting_commit, id);
    if (++table->awaiting_count == engine->capacity / AWAITING_SHARE + 1)
        store_request_commit(engine->store);
}

void slot_unpin(struct engine *engine, slot_id id)
{
    struct slot *slot = slot_at(&engine->slots, id);
    INVARIANT(slot->pins > 0);
    if (--slot->pins == 0 && !slot->mapped)
        slot_release(engine, id);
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
        chain_join(table, &table->pools[i].free, &table->pools[i].committing);
}
