/*
 * Which of a client's blocks are cached, in which slots, and which of their sectors are valid or
 * dirty. It does no IO, and does not know what a client is beyond its id.
 *
 * 1. A block has at most one slot. That slot is in the index and on one of the queues.
 * 2. A block is in the dirty set exactly if it has a dirty sector.
 * 3. `used`, `dirty` and `lost` count blocks, and each is a part of the one before.
 * 4. Only a dirty block has a second copy. It gives that up when it is cleaned, moved or dropped.
 */
#pragma once

#include "engine/map/copies.h"
#include "engine/map/index.h"
#include "engine/map/queue.h"

#define MAP_REGIONS 4096U

/* What the maps of all clients share. */
struct cache_map {
    struct slot_table slots;
    struct index index;
    struct copies copies;
    uint64_t dirty;
};

struct block_map {
    struct cache_map *shared;
    uint16_t client;
    uint64_t used, dirty, lost;
    uint64_t copies, sound_pairs; /* blocks with a second copy, and those of them with no doubt */
    struct queues queues;
    void *dirty_blocks;            /* a Judy1 set */
    uint32_t regions[MAP_REGIONS]; /* cached blocks by address, so that a trim can skip */

    /* Optional: called when the first block becomes dirty. */
    void (*became_dirty)(struct block_map *map);
};

static inline struct slot *slot_of(const struct block_map *map, slot_id id)
{
    return slot_at(&map->shared->slots, id);
}

/* These two give no sector for the id 0. */
static inline sector_mask dirty_of(const struct block_map *map, slot_id id)
{
    return id ? slot_dirty(&map->shared->slots, slot_of(map, id)) : 0;
}

static inline sector_mask valid_of(const struct block_map *map, slot_id id)
{
    return id ? slot_valid(&map->shared->slots, slot_of(map, id)) : 0;
}

static inline slot_id map_find(const struct block_map *map, uint64_t block)
{
    return index_find(&map->shared->index, map->client, block);
}

static inline sector_mask map_dirty_sectors(const struct block_map *map, uint64_t block)
{
    return dirty_of(map, map_find(map, block));
}

void map_init(struct block_map *map, struct cache_map *shared, uint16_t client,
              void (*became_dirty)(struct block_map *map));
/* It leaves the slots as they are. */
void map_destroy(struct block_map *map);

/*
 * Maps a block to a reserved slot. If `old`, its present slot, is not 0, the new one takes its
 * place in its queue. Otherwise the caller puts the new one on a queue.
 */
void map_insert(struct block_map *map, uint64_t block, slot_id id, slot_id old, sector_mask valid,
                sector_mask dirty);
/* For recovery, which has many clean blocks to map, and calls index_add_all_clean at its end. */
void map_insert_unindexed(struct block_map *map, uint64_t block, slot_id id, sector_mask valid);
/* Drops the block, even if it is dirty. */
void map_remove(struct block_map *map, slot_id id);
/* Drops the clean sectors among these, and the block if that leaves none. */
void map_invalidate(struct block_map *map, slot_id id, sector_mask sectors);
void map_set_valid(struct block_map *map, slot_id id, sector_mask valid);
void map_set_dirty(struct block_map *map, slot_id id, sector_mask dirty);
void map_set_lost(struct block_map *map, slot_id id, bool lost);
/* The record that made this block clean is committed, so recovery will not look at its slot. */
void map_note_cleaned(struct block_map *map, slot_id id);

/* Makes a reserved slot the second copy of a dirty block that has none. */
void map_add_copy(struct block_map *map, slot_id id, slot_id copy);
/* It does nothing if the block has none. */
void map_drop_copy(struct block_map *map, slot_id id);
/* The block must have a copy. */
void map_set_doubts(struct block_map *map, slot_id id, unsigned doubts);

/* Moves `block` up to the first dirty one from there. */
bool map_next_dirty(const struct block_map *map, uint64_t *block);
/* The length, up to `most`, of the dirty run from there. It bridges up to `gap` clean blocks. */
uint64_t map_dirty_run(const struct block_map *map, uint64_t block, uint64_t most, uint64_t gap);
/* The first block from there that might be cached. */
uint64_t map_skip_empty(const struct block_map *map, uint64_t block);

/* How the journal describes these sectors of a mapped slot. */
struct entry slot_entry(const struct slot_table *table, slot_id id, sector_mask sectors);
/* The PUT of a dirty block, which also names its second copy. */
struct entry map_put_entry(const struct block_map *map, slot_id id);
