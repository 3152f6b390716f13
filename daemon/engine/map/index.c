#include "engine/map/index.h"

#include <string.h>

#include "common/memory.h"
#include "common/random.h"

/* So many consecutive blocks share a cache line of buckets. */
#define NEIGHBOURS 16U
#define SLOTS_PER_BUCKET 3U
#define PREFETCH_SLOTS 64U
#define TOUCHED_BYTES_PER_STEP (128 * KIB)

_Static_assert(SLOT_BLOCK_BITS <= 40, "a block's number does not reach the client's in the hash");

static slot_id *bucket_at(const struct bucket_table *table, uint64_t number)
{
    return (slot_id *)table->memory.start + number;
}

static uint64_t number_in(const struct bucket_table *table, uint64_t hash, uint64_t block)
{
    uint64_t group = (uint64_t)(((unsigned __int128)hash * (table->count / NEIGHBOURS)) >> 64);
    return group * NEIGHBOURS + (block + hash) % NEIGHBOURS;
}

static slot_id *bucket_of(const struct index *index, uint64_t client, uint64_t block)
{
    uint64_t hash = hash_u64(block / NEIGHBOURS ^ client << 40);
    uint64_t number = number_in(&index->buckets, hash, block);
    if (number < index->moved)
        return bucket_at(&index->next, number_in(&index->next, hash, block));
    return bucket_at(&index->buckets, number);
}

static uint64_t buckets_wanted(const struct slot_table *table)
{
    uint64_t slots = 0;
    for (unsigned i = 0; i < table->pool_count; i++)
        slots += table->pools[i].size;
    return round_up(slots / SLOTS_PER_BUCKET + 1, NEIGHBOURS);
}

static void allocate(struct bucket_table *table, uint64_t count)
{
    table->count = count;
    stretchy_grow(&table->memory, count * sizeof(slot_id), true);
}

static void advance_move(struct task *task);

void index_init(struct index *index, const struct slot_table *slots)
{
    *index = (struct index){.slots = slots};
    task_init(&index->task, advance_move);
    allocate(&index->buckets, buckets_wanted(slots));
    /* Touched now, or the first requests would wait for hundreds of huge pages at once. */
    explicit_bzero(index->buckets.memory.start, index->buckets.count * sizeof(slot_id));
}

void index_destroy(struct index *index)
{
    if (index->slots)
        task_cancel(&index->task);
    stretchy_free(&index->buckets.memory);
    stretchy_free(&index->next.memory);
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

void index_prefetch(const struct index *index, uint16_t client, uint64_t block)
{
    __builtin_prefetch(bucket_of(index, client, block), 1);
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
void index_add_all_clean(struct index *index)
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
            if (slot->mapped && !slot_dirty(table, slot))
                index_add(index, id);
        }
    }
}

/* The chain is reversed first, so that two slots of one block keep their order. Gives the work. */
static unsigned move_bucket(struct index *index)
{
    slot_id reversed = 0;
    unsigned work = 1;
    for (slot_id id = *bucket_at(&index->buckets, index->moved++), next; id; id = next, work++) {
        next = slot_at(index->slots, id)->chain;
        slot_at(index->slots, id)->chain = reversed;
        reversed = id;
    }
    for (slot_id id = reversed, next; id; id = next) {
        next = slot_at(index->slots, id)->chain;
        index_add(index, id);
    }
    return work;
}

/* The new table is touched in order first, as one chain may lead to any number of its pages. */
static void advance_move(struct task *task)
{
    struct index *index = CONTAINER_OF(task, struct index, task);
    uint64_t untouched = index->next.count * sizeof(slot_id) - index->touched_bytes;
    if (untouched) {
        uint64_t bytes = min_u64(untouched, TOUCHED_BYTES_PER_STEP);
        explicit_bzero((uint8_t *)index->next.memory.start + index->touched_bytes, bytes);
        index->touched_bytes += bytes;
    }
    for (unsigned work = 0;
         !untouched && work < INDEX_STEP_WORK && index->moved < index->buckets.count;)
        work += move_bucket(index);
    if (index->moved < index->buckets.count) {
        loop_defer(index->loop, task);
        return;
    }
    stretchy_free(&index->buckets.memory);
    index->buckets = index->next;
    index->next = (struct bucket_table){0};
    index->moved = index->touched_bytes = 0;
    index_fit(index, index->loop);
}

void index_fit(struct index *index, struct loop *loop)
{
    uint64_t wanted = buckets_wanted(index->slots), count = index->buckets.count;
    if (index->next.count || (wanted <= 2 * count && count <= 2 * wanted))
        return;
    index->loop = loop;
    allocate(&index->next, wanted);
    loop_defer(loop, &index->task);
}
