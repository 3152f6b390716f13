/* The hash table of cached blocks, and every count that follows from what is mapped. */
#include <Judy.h>
#include <stdlib.h>

#include "common/random.h"
#include "engine/private.h"

#define REGION_BLOCKS 8192U
#define PREFETCH_SLOTS 64U

static slot_id *bucket_of(const struct slot_table *table, uint64_t client, uint64_t block)
{
    uint64_t hash = hash_u64(block / INDEX_NEIGHBOURS ^ client << 40);
    uint64_t group =
        (uint64_t)(((unsigned __int128)hash * (table->bucket_count / INDEX_NEIGHBOURS)) >> 64);
    return &table->buckets[group * INDEX_NEIGHBOURS + (block + hash) % INDEX_NEIGHBOURS];
}

static void hash_slot(const struct slot_table *table, slot_id id)
{
    struct slot *slot = slot_at(table, id);
    slot_id *bucket = bucket_of(table, slot->client, slot->block);
    slot->chain = *bucket;
    *bucket = id;
}

/* In the slots' order, so that the buckets to come are known and can be fetched early. */
static void hash_all(const struct slot_table *table, bool with_dirty)
{
    for (const struct slot_pool *pool = table->pools; pool < table->pools + table->pool_count;
         pool++) {
        for (slot_id id = pool->base; id < pool->fresh; id++) {
            const struct slot *slot = slot_at(table, id);
            if (pool->fresh - id > PREFETCH_SLOTS) {
                const struct slot *later = slot_at(table, id + PREFETCH_SLOTS);
                __builtin_prefetch(bucket_of(table, later->client, later->block), 1);
            }
            if (slot->mapped && (with_dirty || !slot_dirty(table, slot)))
                hash_slot(table, id);
        }
    }
}

void index_hash_clean(struct engine *engine)
{
    hash_all(&engine->slots, false);
}

static size_t region_of(uint64_t block)
{
    return block / REGION_BLOCKS % CLIENT_REGIONS;
}

void index_fit(struct engine *engine)
{
    struct slot_table *table = &engine->slots;
    uint64_t slots = 0;
    for (unsigned i = 0; i < table->pool_count; i++)
        slots += table->pools[i].end - table->pools[i].base;
    if (slots <= table->bucket_count * INDEX_CHAIN * 2)
        return;
    free(table->buckets);
    table->bucket_count = round_up(slots / INDEX_CHAIN, INDEX_NEIGHBOURS);
    table->buckets = must_calloc_table(table->bucket_count, sizeof(slot_id));
    hash_all(table, true);
}

slot_id index_find(const struct client *client, uint64_t block)
{
    slot_id id = *bucket_of(&client->engine->slots, client->id, block);
    while (id) {
        const struct slot *slot = slot_of(client, id);
        if (slot->block == block && slot->client == client->id)
            break;
        id = slot->chain;
    }
    return id;
}

void index_set_bad(struct client *client, slot_id id, bool bad)
{
    struct slot *slot = slot_of(client, id);
    client->lost += (uint64_t)bad - slot->bad;
    slot->bad = bad;
}

static void count_dirty(struct client *client, uint64_t block, bool was_dirty, bool is_dirty)
{
    if (was_dirty == is_dirty)
        return;
    int result = is_dirty ? Judy1Set(&client->dirty_blocks, block, PJE0)
                          : Judy1Unset(&client->dirty_blocks, block, PJE0);
    if (result == JERR)
        out_of_memory();
    if (client->dirty == 0)
        cleaner_restart_clock(client);
    client->dirty += (uint64_t)is_dirty - was_dirty;
    client->engine->dirty += (uint64_t)is_dirty - was_dirty;
}

void index_set_dirty(struct client *client, slot_id id, sector_mask dirty)
{
    const struct slot_table *table = &client->engine->slots;
    struct slot *slot = slot_at(table, id);
    count_dirty(client, slot->block, slot_dirty(table, slot) != 0, dirty != 0);
    sectors_store(slot->masks + table->mask_bytes, table->mask_bytes, dirty);
    if (!dirty)
        index_set_bad(client, id, false);
}

static void count_mapped(struct client *client, slot_id id, bool mapped)
{
    struct slot_table *table = &client->engine->slots;
    struct slot *slot = slot_at(table, id);
    uint64_t step = mapped ? 1 : UINT64_MAX;
    slot->mapped = mapped;
    client->used += step;
    client->regions[region_of(slot->block)] += (uint32_t)step;
    table->pools[slot_member(table, id)].mapped += step;
}

static void unhash(struct client *client, slot_id id)
{
    struct slot *slot = slot_of(client, id);
    slot_id *bucket = bucket_of(&client->engine->slots, client->id, slot->block);
    if (*bucket == id) {
        *bucket = slot->chain;
    } else {
        struct slot *before = slot_of(client, *bucket);
        while (before->chain != id)
            before = slot_of(client, before->chain);
        before->chain = slot->chain;
    }
    index_set_bad(client, id, false);
    count_mapped(client, id, false);
    if (slot->pins == 0)
        slot_release(client->engine, id);
}

void index_unmap(struct client *client, slot_id id)
{
    index_set_dirty(client, id, 0);
    queue_remove(client, id);
    unhash(client, id);
}

static void fill_slot(struct client *client, uint64_t block, slot_id id, sector_mask valid,
                      sector_mask dirty)
{
    struct slot_table *table = &client->engine->slots;
    struct slot *slot = slot_at(table, id);
    INVARIANT(!slot->mapped && slot->pins == 0 && (dirty & ~valid) == 0);
    slot->block = block;
    slot->client = client->id;
    slot->journalled = dirty != 0;
    slot->bad = false;
    slot->uses = 0;
    slot_set_valid(table, slot, valid);
    sectors_store(slot->masks + table->mask_bytes, table->mask_bytes, dirty);
    count_mapped(client, id, true);
}

void index_map(struct client *client, uint64_t block, slot_id id, slot_id old, sector_mask valid,
               sector_mask dirty)
{
    struct slot_table *table = &client->engine->slots;
    count_dirty(client, block, old && slot_dirty(table, slot_at(table, old)), dirty != 0);
    fill_slot(client, block, id, valid, dirty);
    if (old) {
        queue_replace(client, old, id);
        unhash(client, old);
    }
    hash_slot(table, id);
}

void index_map_unhashed(struct client *client, uint64_t block, slot_id id, sector_mask valid)
{
    fill_slot(client, block, id, valid, 0);
}

void index_invalidate(struct client *client, slot_id id, sector_mask sectors)
{
    const struct slot_table *table = &client->engine->slots;
    struct slot *slot = slot_at(table, id);
    sector_mask valid = (slot_valid(table, slot) & ~sectors) | slot_dirty(table, slot);
    if (valid)
        slot_set_valid(table, slot, valid);
    else
        index_unmap(client, id);
}

bool index_next_dirty(const struct client *client, uint64_t *block)
{
    Word_t index = *block;
    if (Judy1First(client->dirty_blocks, &index, PJE0) != 1)
        return false;
    *block = index;
    return true;
}

uint64_t index_skip_empty(const struct client *client, uint64_t block)
{
    return client->regions[region_of(block)] ? block : round_up(block + 1, REGION_BLOCKS);
}

struct entry index_entry(const struct engine *engine, slot_id id, sector_mask sectors)
{
    const struct slot *slot = slot_at(&engine->slots, id);
    unsigned member = slot_member(&engine->slots, id);
    return (struct entry){.sectors = sectors,
                          .block = slot->block,
                          .slot = id - engine->slots.pools[member].base,
                          .checksum = slot->checksum,
                          .client = slot->client,
                          .member = (uint8_t)member,
                          .bad = slot->bad};
}

uint64_t index_dirty_run(const struct client *client, uint64_t block, uint64_t most)
{
    uint64_t count = 0, gap = client->plan.io_policy.bridge_bytes / client->engine->block_bytes;
    for (uint64_t at = 0; at < most && at <= count + gap; at++) {
        slot_id id = index_find(client, block + at);
        if (dirty_of(client, id))
            count = at + 1;
        else if (valid_of(client, id) != client->engine->whole_block)
            break;
        /* The write has to end here anyway, and short runs give room back sooner. */
        if (!sectors_have(valid_of(client, id), client->engine->block_bytes / SECTOR_BYTES - 1))
            break;
    }
    return count;
}
