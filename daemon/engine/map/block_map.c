#include "engine/map/block_map.h"

#include <Judy.h>

#include "common/memory.h"
#include "store/rules.h"

#define REGION_BLOCKS 8192U

void map_init(struct block_map *map, struct cache_map *shared, uint16_t client,
              void (*became_dirty)(struct block_map *map))
{
    *map = (struct block_map){.shared = shared,
                              .client = client,
                              .queues.slots = &shared->slots,
                              .became_dirty = became_dirty};
}

void map_destroy(struct block_map *map)
{
    Judy1FreeArray(&map->dirty_blocks, PJE0);
}

static size_t region_of(uint64_t block)
{
    return block / REGION_BLOCKS % MAP_REGIONS;
}

void map_set_lost(struct block_map *map, slot_id id, bool lost)
{
    struct slot *slot = slot_of(map, id);
    map->lost += (uint64_t)lost - slot->lost;
    slot->lost = lost;
}

void map_add_copy(struct block_map *map, slot_id id, slot_id copy)
{
    INVARIANT(slot_of(map, id)->mapped && dirty_of(map, id));
    copies_add(&map->shared->copies, id, copy);
    map->copies++;
    map->sound_pairs++;
}

void map_drop_copy(struct block_map *map, slot_id id)
{
    struct copies *copies = &map->shared->copies;
    slot_id copy = map->copies ? copy_of(copies, id) : 0;
    if (!copy)
        return;
    map->copies--;
    map->sound_pairs -= !copy_doubts(copies, copy);
    slot_of(map, copy)->journalled = RULE(commit_before_copy_reuse);
    copies_remove(copies, copy);
}

void map_set_doubts(struct block_map *map, slot_id id, unsigned doubts)
{
    struct copies *copies = &map->shared->copies;
    slot_id copy = copy_of(copies, id);
    map->sound_pairs += (uint64_t)!doubts - !copy_doubts(copies, copy);
    copies_set_doubts(copies, copy, doubts);
}

static void count_dirty(struct block_map *map, uint64_t block, bool was_dirty, bool is_dirty)
{
    if (was_dirty == is_dirty)
        return;
    int result = is_dirty ? Judy1Set(&map->dirty_blocks, block, PJE0)
                          : Judy1Unset(&map->dirty_blocks, block, PJE0);
    if (result == JERR)
        out_of_memory();
    if (map->dirty == 0 && map->became_dirty)
        map->became_dirty(map);
    map->dirty += (uint64_t)is_dirty - was_dirty;
    map->shared->dirty += (uint64_t)is_dirty - was_dirty;
}

void map_set_valid(struct block_map *map, slot_id id, sector_mask valid)
{
    sectors_store(slot_of(map, id)->masks, map->shared->slots.mask_bytes, valid);
    slot_note_changed(&map->shared->slots, id);
}

static void store_dirty(struct block_map *map, slot_id id, sector_mask dirty)
{
    uint32_t mask_bytes = map->shared->slots.mask_bytes;
    sectors_store(slot_of(map, id)->masks + mask_bytes, mask_bytes, dirty);
}

void map_set_dirty(struct block_map *map, slot_id id, sector_mask dirty)
{
    if (!dirty && dirty_of(map, id))
        map_drop_copy(map, id);
    count_dirty(map, slot_of(map, id)->block, dirty_of(map, id) != 0, dirty != 0);
    store_dirty(map, id, dirty);
    if (!dirty)
        map_set_lost(map, id, false);
}

void map_note_cleaned(struct block_map *map, slot_id id)
{
    INVARIANT(!dirty_of(map, id));
    slot_of(map, id)->journalled = false;
}

static void count_mapped(struct block_map *map, slot_id id, bool mapped)
{
    uint64_t step = mapped ? 1 : UINT64_MAX;
    slot_set_mapped(&map->shared->slots, id, mapped);
    map->used += step;
    map->regions[region_of(slot_of(map, id)->block)] += (uint32_t)step;
}

static void unmap(struct block_map *map, slot_id id)
{
    index_remove(&map->shared->index, id);
    map_set_lost(map, id, false);
    count_mapped(map, id, false);
    if (slot_of(map, id)->pins == 0)
        slot_release(&map->shared->slots, id);
}

void map_remove(struct block_map *map, slot_id id)
{
    map_set_dirty(map, id, 0);
    queue_remove(&map->queues, id);
    unmap(map, id);
}

static void fill_slot(struct block_map *map, uint64_t block, slot_id id, sector_mask valid,
                      sector_mask dirty)
{
    struct slot *slot = slot_of(map, id);
    INVARIANT(!slot->mapped && slot->pins == 0 && (dirty & ~valid) == 0);
    slot->block = block;
    slot->client = map->client;
    slot->journalled = dirty != 0;
    slot->lost = false;
    slot->uses = 0;
    map_set_valid(map, id, valid);
    store_dirty(map, id, dirty);
    count_mapped(map, id, true);
}

void map_insert(struct block_map *map, uint64_t block, slot_id id, slot_id old, sector_mask valid,
                sector_mask dirty)
{
    count_dirty(map, block, dirty_of(map, old) != 0, dirty != 0);
    fill_slot(map, block, id, valid, dirty);
    if (old) {
        map_drop_copy(map, old);
        queue_replace(&map->queues, old, id);
        unmap(map, old);
    }
    index_add(&map->shared->index, id);
}

void map_insert_unindexed(struct block_map *map, uint64_t block, slot_id id, sector_mask valid)
{
    fill_slot(map, block, id, valid, 0);
}

void map_invalidate(struct block_map *map, slot_id id, sector_mask sectors)
{
    sector_mask valid = (valid_of(map, id) & ~sectors) | dirty_of(map, id);
    if (valid)
        map_set_valid(map, id, valid);
    else
        map_remove(map, id);
}

bool map_next_dirty(const struct block_map *map, uint64_t *block)
{
    Word_t index = *block;
    if (Judy1First(map->dirty_blocks, &index, PJE0) != 1)
        return false;
    *block = index;
    return true;
}

uint64_t map_skip_empty(const struct block_map *map, uint64_t block)
{
    return map->regions[region_of(block)] ? block : round_up(block + 1, REGION_BLOCKS);
}

uint64_t map_dirty_run(const struct block_map *map, uint64_t block, uint64_t most, uint64_t gap)
{
    uint64_t count = 0, sectors = map->shared->slots.info->block_bytes / SECTOR_BYTES;
    INVARIANT(sectors > 0);
    sector_mask whole_block = sectors_between(0, sectors);
    for (uint64_t at = 0; at < most && at <= count + gap; at++) {
        slot_id id = map_find(map, block + at);
        if (dirty_of(map, id))
            count = at + 1;
        else if (valid_of(map, id) != whole_block)
            break;
        /* The write has to end here anyway, and short runs give room back sooner. */
        if (!sectors_have(valid_of(map, id), sectors - 1))
            break;
    }
    return count;
}

struct entry slot_entry(const struct slot_table *table, slot_id id, sector_mask sectors)
{
    const struct slot *slot = slot_at(table, id);
    unsigned member = slot_member(table, id);
    return (struct entry){.sectors = sectors,
                          .block = slot->block,
                          .slot = slot_place(table, id),
                          .checksum = slot->checksum,
                          .client = slot->client,
                          .member = (uint8_t)member,
                          .bad = slot->lost};
}

struct entry map_put_entry(const struct block_map *map, slot_id id)
{
    const struct slot_table *table = &map->shared->slots;
    struct entry entry = slot_entry(table, id, dirty_of(map, id));
    slot_id copy = copy_of(&map->shared->copies, id);
    if (copy) {
        entry.has_copy = true;
        entry.copy_member = (uint8_t)slot_member(table, copy);
        entry.copy_slot = slot_place(table, copy);
    }
    return entry;
}
