/* Checks every cached block against its checksum, in the order of the devices. */
#include <stdlib.h>

#include "common/memory.h"
#include "engine/op/piece.h"
#include "engine/recovery/repair.h"

/* Whether slot `id` holds the block that is mapped to `original`. Without `data` it is read. */
static bool is_intact(struct engine *engine, slot_id original, slot_id id, const uint8_t *data)
{
    struct entry entry = slot_entry(&engine->map.slots, original, 0);
    entry.member = (uint8_t)slot_member(&engine->map.slots, id);
    entry.slot = slot_place(&engine->map.slots, id);
    if (!data)
        return repair_check_entry(engine, &entry) == 0;
    return entry.checksum == block_checksum(engine->info->cache_id, entry.client, entry.block, data,
                                            engine->block_bytes);
}

static void verify_slot(struct engine *engine, slot_id id, const uint8_t *data,
                        struct verify_report *report)
{
    slot_id original = original_of(&engine->map.copies, id);
    if (!original)
        return;
    struct block_map *map = &engine->by_id[slot_at(&engine->map.slots, original)->client]->map;
    slot_id copy = copy_of(&engine->map.copies, original);
    bool bad = !is_intact(engine, original, id, data);
    report->checked_blocks += id == original;
    if (copy) {
        unsigned doubt = id == original ? DOUBT_ORIGINAL : DOUBT_COPY;
        unsigned others = copy_doubts(&engine->map.copies, copy) & ~doubt;
        map_set_doubts(map, original, others | (bad ? doubt : 0));
    } else if (dirty_of(map, id)) {
        map_set_lost(map, id, bad);
        report->bad_dirty_blocks += bad;
    } else {
        report->bad_clean_blocks += bad && !slot_is_unproven(&engine->map.slots, id);
    }
}

static void verify_slots(struct engine *engine, slot_id first, uint32_t count, uint8_t *buffer,
                         struct verify_report *report)
{
    struct device *device = engine->info->members[slot_member(&engine->map.slots, first)].device;
    bool was_read = device && device_run(device, IO_READ, slot_offset(&engine->map.slots, first),
                                         count * engine->block_bytes, buffer) == 0;
    for (uint32_t i = 0; i < count; i++)
        verify_slot(engine, first + i, was_read ? buffer + (size_t)i * engine->block_bytes : NULL,
                    report);
}

/* A mirrored block can be judged only when both of its devices have been read. */
static void judge_pairs(struct block_map *map, struct verify_report *report)
{
    for (uint64_t block = 0; map->copies && map_next_dirty(map, &block); block++) {
        slot_id id = map_find(map, block), copy = copy_of(&map->shared->copies, id);
        if (!copy)
            continue;
        unsigned doubts = copy_doubts(&map->shared->copies, copy);
        map_set_lost(map, id, doubts == DOUBT_BOTH);
        report->bad_dirty_blocks += doubts == DOUBT_BOTH;
        report->bad_copies += doubts && doubts != DOUBT_BOTH;
    }
}

void engine_verify(struct engine *engine, struct verify_report *report,
                   void (*progress)(const struct verify_report *report, void *context),
                   void *context)
{
    const struct slot_table *table = &engine->map.slots;
    uint8_t *buffer = must_alloc_pages(PIECE_BYTES);
    *report = (struct verify_report){0};
    for (unsigned i = 0; i < table->pool_count; i++)
        report->total_blocks += table->pools[i].mapped;
    for (unsigned i = 0; i < table->pool_count; i++) {
        for (uint32_t place = 0; place < table->pools[i].fresh;) {
            slot_id id = slot_in(table, i, place);
            uint32_t count = (uint32_t)min_u64(
                min_u64(PIECE_BYTES / engine->block_bytes, table->pools[i].fresh - place),
                slot_neighbours(table, id));
            verify_slots(engine, id, count, buffer, report);
            place += count;
            if (progress)
                progress(report, context);
        }
    }
    LIST_FOR_EACH (node, &engine->clients)
        judge_pairs(&client_of(node)->map, report);
    free(buffer);
}
