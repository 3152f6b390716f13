/* Checks every cached block against its checksum, in the order of the devices. */
#include <stdlib.h>

#include "common/memory.h"
#include "engine/op/piece.h"
#include "engine/recovery/recover.h"

static bool is_intact(struct engine *engine, slot_id id, const uint8_t *data)
{
    struct entry entry = slot_entry(&engine->map.slots, id, 0);
    if (!data)
        return recover_check_entry(engine, &entry) == 0;
    return entry.checksum == block_checksum(engine->info->cache_id, entry.client, entry.block, data,
                                            engine->block_bytes);
}

static void verify_slots(struct engine *engine, slot_id first, uint32_t count, uint8_t *buffer,
                         struct verify_report *report)
{
    struct device *device = engine->info->members[slot_member(&engine->map.slots, first)].device;
    bool was_read = device && device_run(device, IO_READ, slot_offset(&engine->map.slots, first),
                                         count * engine->block_bytes, buffer) == 0;
    for (uint32_t i = 0; i < count; i++) {
        const struct slot *slot = slot_at(&engine->map.slots, first + i);
        if (!slot->mapped)
            continue;
        struct client *client = engine->by_id[slot->client];
        bool bad = !is_intact(engine, first + i,
                              was_read ? buffer + (size_t)i * engine->block_bytes : NULL);
        report->checked_blocks++;
        if (dirty_of(&client->map, first + i)) {
            map_set_lost(&client->map, first + i, bad);
            report->bad_dirty_blocks += bad;
        } else {
            report->bad_clean_blocks += bad && !slot_is_unproven(&engine->map.slots, first + i);
        }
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
    free(buffer);
}
