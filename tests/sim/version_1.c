/* Turns the cache devices into what format version 1 would have left, for the next start to
 * migrate. */
#include <stdlib.h>

#include "engine/core/client.h"
#include "world.h"

/* Each migration takes a few slots. */
#define SLOTS_MIN 16U
#define LIST_NONCE 0x1157U

static void put_record(struct sim_disk *ssd, const struct superblock *super, uint64_t nonce,
                       uint64_t position, const struct record *record)
{
    uint8_t bytes[RECORD_BYTES_MAX];
    record_encode(record, super->block_bytes, nonce, position, bytes);
    sim_disk_poke(ssd, JOURNAL_OFFSET + position % super->geometry.journal_bytes, bytes,
                  record_bytes(record, super->block_bytes));
}

/* Markers that vouch for nothing take the place of the notes. Gives the log's end. */
static uint64_t downgrade_log(struct sim_disk *ssd, const struct superblock *super)
{
    struct disk_record disk;
    for (uint64_t position = super->log.start;;) {
        struct record record = {.disk = &disk};
        uint32_t length =
            record_decode(ssd->current + JOURNAL_OFFSET + position % super->geometry.journal_bytes,
                          super->block_bytes, super->log.nonce, position, &record);
        if (!length)
            return position;
        record.is_settled = false;
        if (record.type == RECORD_CLIENT)
            put_record(ssd, super, super->log.nonce, position, &record);
        for (uint32_t at = 0; record.type > RECORD_KEEP && at < length; at += RECORD_UNIT)
            put_record(ssd, super, super->log.nonce, position + at,
                       &(struct record){.type = RECORD_COMMIT});
        position += length;
    }
}

static void downgrade_device(struct sim_disk *ssd, const struct kept_blocks *kept)
{
    uint8_t page[PAGE_BYTES];
    struct superblock super;
    for (uint64_t at = 0; at < JOURNAL_OFFSET; at += SUPERBLOCK_STRIDE) {
        if (superblock_decode(ssd->current + at, &super) < 0 || (super.flags & SUPERBLOCK_BLANK))
            continue;
        uint64_t start = round_up(downgrade_log(ssd, &super), PAGE_BYTES), end = start;
        for (size_t i = 0; kept && i < kept->count;
             i++, end += record_entry_bytes(super.block_bytes))
            put_record(ssd, &super, LIST_NONCE, end,
                       &(struct record){.type = RECORD_KEEP, .entry = kept->entries[i]});
        if (kept)
            super.warm = (struct log_range){LIST_NONCE, start, end};
        super.version = 1;
        super.geometry.index_bytes = 0;
        superblock_encode(&super, page);
        sim_disk_poke(ssd, at, page, PAGE_BYTES);
    }
}

bool version_1_has_room(const struct world *world)
{
    return world->rig->engine->map.slots.capacity >= (uint64_t)SLOTS_MIN * world->scenario->caches;
}

struct kept_blocks version_1_list_blocks(const struct world *world)
{
    const struct slot_table *table = &world->rig->engine->map.slots;
    struct kept_blocks kept = {.entries = must_calloc(table->end, sizeof(*kept.entries))};
    for (unsigned member = 0; member < table->pool_count; member++) {
        for (uint32_t place = 0; place < table->pools[member].fresh; place++) {
            slot_id id = slot_in(table, member, place);
            const struct slot *slot = slot_at(table, id);
            if (slot->mapped)
                kept.entries[kept.count++] = slot_entry(table, id, slot_valid(table, slot));
        }
    }
    return kept;
}

void version_1_downgrade(struct world *world, const struct kept_blocks *kept)
{
    for (unsigned i = 0; i < world->rig->shape.caches; i++) {
        sim_disk_sync(world->rig->caches[i]);
        downgrade_device(world->rig->caches[i], kept);
    }
    world->is_migrating = true;
}
