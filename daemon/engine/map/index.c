#include "engine/map/index.h"

#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "common/random.h"

/* So many consecutive blocks share a cache line of buckets. */
#define NEIGHBOURS 16U
#define SLOTS_PER_BUCKET 3U
#define PREFETCH_SLOTS 64U

_Static_assert(SLOT_BLOCK_BITS <= 40, "a block's number does not reach the client's in the hash");

static slot_id *bucket_of(const struct index *index, uint64_t client, uint64_t block)
{
    uint64_t hash = hash_u64(block / NEIGHBOURS ^ client << 40);
    uint64_t group =
        (uint64_t)(((unsigned __int128)hash * (index->bucket_count / NEIGHBOURS)) >> 64);
    return &index->buckets[group * NEIGHBOURS + (block + hash) % NEIGHBOURS];
}

void index_init(struct index *index, const struct slot_table *slots)
{
    index->slots = slots;
    index->bucket_count = round_up(slots->end / SLOTS_PER_BUCKET + 1, NEIGHBOURS);
    index->buckets = must_calloc_table(index->bucket_count, sizeof(slot_id));
    /* Touched now, or the first requests would wait for hundreds of huge pages at once. */
    explicit_bzero(index->buckets, index->bucket_count * sizeof(slot_id));
}

void index_destroy(struct index *index)
{
    free(index->buckets);
}

slot_id index_find(const struct index *index, uint16_t client, uint64_t block)
{
    slot_id id = *bucket_of(index, client, block);
    while (id) {
        const struct slot *slot = slot_at(index->slots, id);
        if (slot->block == block && slot->client == client)
            break;
        id = slot->chain;
    }
    return id;
}

void index_add(struct index *index, slot_id id)
{
    struct slot *slot = slot_at(index->slots, id);
    slot_id *bucket = bucket_of(index, slot->client, slot->block);
    slot->chain = *bucket;
    *bucket = id;
}

void index_remove(struct index *index, slot_id id)
{
    const struct slot *slot = slot_at(index->slots, id);
    slot_id *bucket = bucket_of(index, slot->client, slot->block);
    if (*bucket == id) {
        *bucket = slot->chain;
        return;
    }
    struct slot *before = slot_at(index->slots, *bucket);
    while (before->chain != id)
        before = slot_at(index->slots, before->chain);
    before->chain = slot->chain;
}

/* In the slots' order, so that the buckets to come are known and can be fetched early. */
static void add_all(struct index *index, bool with_dirty)
{
    const struct slot_table *table = index->slots;
    for (const struct slot_run *run = table->runs; run < table->runs + table->run_count; run++) {
        slot_id end = run->base + slot_run_used(table, run);
        for (slot_id id = run->base; id < end; id++) {
            const struct slot *slot = slot_at(table, id);
            if (end - id > PREFETCH_SLOTS) {
                const struct slot *later = slot_at(table, id + PREFETCH_SLOTS);
                __builtin_prefetch(bucket_of(index, later->client, later->block), 1);
            }
            if (slot->mapped && (with_dirty || !slot_dirty(table, slot)))
                index_add(index, id);
        }
    }
}

void index_add_all_clean(struct index *index)
{
    add_all(index, false);
}

void index_fit(struct index *index)
{
    const struct slot_table *table = index->slots;
    uint64_t slots = 0;
    for (unsigned i = 0; i < table->pool_count; i++)
        slots += table->pools[i].size;
    if (slots <= index->bucket_count * SLOTS_PER_BUCKET * 2)
        return;
    free(index->buckets);
    index->bucket_count = round_up(slots / SLOTS_PER_BUCKET, NEIGHBOURS);
    index->buckets = must_calloc_table(index->bucket_count, sizeof(slot_id));
    add_all(index, true);
}
