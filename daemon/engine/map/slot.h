/*
 * Slots, and the index from a client's block to its slot. A slot's data never changes while it is
 * mapped. It is free again only when it is unmapped, unpinned, and named by no committed record.
 */
#pragma once

#include "store/store.h"

struct engine;
struct client;

/* Counts across all devices from 1, so that zeroed memory means none. */
typedef uint32_t slot_id;

enum queue_kind {
    QUEUE_PROBATION, /* these two belong to the eviction policy */
    QUEUE_MAIN,
    QUEUE_EVICTION_PENDING, /* chosen for eviction, but not written back yet */
    QUEUE_EVICTION_READY,   /* parked and then written back: the first to go */
    QUEUE_COUNT,
};

#define SLOT_BLOCK_BITS 38
#define SLOT_CLIENT_BITS 10
#define SLOT_PIN_BITS 8
#define SLOT_QUEUE_BITS 2
#define SLOT_USE_BITS 2

struct __attribute__((packed, aligned(4))) slot {
    uint64_t block : SLOT_BLOCK_BITS;
    uint64_t client : SLOT_CLIENT_BITS;
    uint64_t pins : SLOT_PIN_BITS;
    uint64_t queue : SLOT_QUEUE_BITS;
    uint64_t uses : SLOT_USE_BITS; /* the eviction policy's */
    uint64_t mapped : 1;
    uint64_t journalled : 1; /* recovery might still look here */
    uint64_t bad : 1;        /* dirty and unreadable */
    uint64_t parity : 1;     /* equals the engine's if the running checkpoint may skip it */
    uint32_t checksum;
    slot_id colder, hotter; /* `hotter` also links slots that are not mapped */
    slot_id chain;
    uint16_t last_use; /* the engine's clock at its last use */
    uint8_t masks[];   /* valid sectors, then dirty ones */
};

_Static_assert(DISK_BYTES_MAX / BLOCK_BYTES_MIN <= UINT64_C(1) << SLOT_BLOCK_BITS,
               "a slot can name any block of the largest disk");
_Static_assert(CLIENTS_MAX <= 1U << SLOT_CLIENT_BITS, "a slot can name any client");
_Static_assert(QUEUE_COUNT <= 1U << SLOT_QUEUE_BITS, "a slot can name any queue");
_Static_assert(offsetof(struct slot, masks) + 2 <= 28, "a slot of 4 KiB takes 28 bytes of RAM");

struct slot_chain {
    slot_id first, last;
    uint64_t count;
};

/* The slots of one device. */
struct slot_pool {
    slot_id base, end;
    slot_id fresh; /* from here on none was ever used, so their memory is untouched */
    struct slot_chain free;
    struct slot_chain awaiting_commit,
        committing; /* free after the next commit; after the running one */
    uint64_t mapped;
};

struct slot_table {
    uint8_t *memory;
    uint32_t stride, mask_bytes;
    slot_id *buckets;
    uint64_t bucket_count;
    struct slot_pool pools[CACHE_DEVICES_MAX];
    unsigned pool_count;
    slot_id end;
    uint64_t awaiting_count; /* not sealed yet */
    bool ready;              /* false during recovery, when there are no free lists yet */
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

static inline void slot_set_valid(const struct slot_table *table, struct slot *slot,
                                  sector_mask valid)
{
    sectors_store(slot->masks, table->mask_bytes, valid);
}

/* slot_pool.c */
void slots_init(struct slot_table *table, const struct store_info *info);
void slots_add_pool(struct slot_table *table, unsigned member, uint32_t count);
void slots_destroy(struct slot_table *table);
void slots_finish_recovery(struct slot_table *table);
unsigned slot_member(const struct slot_table *table, slot_id id);
uint64_t slot_offset(const struct engine *engine, slot_id id);
bool member_is_online(const struct engine *engine, unsigned member);
uint64_t slots_free_in(const struct engine *engine, unsigned member);
uint64_t slots_free(const struct engine *engine);
bool slots_await_commit(const struct slot_table *table);
/* There must be that many free. They come in ascending order, from as few devices as can be. */
void slots_take(struct engine *engine, slot_id *ids, unsigned count);
void slot_release(struct engine *engine, slot_id id);
void slot_unpin(struct engine *engine, slot_id id);
void slots_begin_commit(struct slot_table *table);
void slots_end_commit(struct slot_table *table);

/* index.c */
/* Grows the hash table if the slots have outgrown it. */
void index_fit(struct engine *engine);
slot_id index_find(const struct client *client, uint64_t block);
/* `old` is the block's present slot, or 0; the new one takes its place in its queue. */
void index_map(struct client *client, uint64_t block, slot_id id, slot_id old, sector_mask valid,
               sector_mask dirty);
/* For recovery, which has many clean blocks to map, and hashes them together at its end. */
void index_map_unhashed(struct client *client, uint64_t block, slot_id id, sector_mask valid);
void index_hash_clean(struct engine *engine);
void index_unmap(struct client *client, slot_id id);
void index_set_dirty(struct client *client, slot_id id, sector_mask dirty);
void index_set_bad(struct client *client, slot_id id, bool bad);
/* Drops the clean sectors among these, and the block if that leaves none. */
void index_invalidate(struct client *client, slot_id id, sector_mask sectors);
/* Moves `block` up to the first dirty one from there. */
bool index_next_dirty(const struct client *client, uint64_t *block);
/* The length, up to `most`, of the dirty run from there, with the clean gaps that it bridges. */
uint64_t index_dirty_run(const struct client *client, uint64_t block, uint64_t most);
/* The first block from there that might be cached. */
uint64_t index_skip_empty(const struct client *client, uint64_t block);
struct entry index_entry(const struct engine *engine, slot_id id, sector_mask sectors);
