#include "engine/recovery/repair.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "common/memory.h"
#include "engine/core/client.h"

/* A device that was away may have many copies to check, so this many are read at once. */
#define BATCH_BLOCKS 64U

struct repair {
    struct engine *engine;
    slot_id originals[BATCH_BLOCKS];
    struct io reads[BATCH_BLOCKS];
    unsigned count, pending;
    uint8_t *data;
    uint64_t rewritten[CACHE_DEVICES_MAX];
};

static bool matches(const struct engine *engine, const struct entry *entry, const uint8_t *data)
{
    return entry->checksum == block_checksum(engine->info->cache_id, entry->client, entry->block,
                                             data, engine->block_bytes);
}

static int read_entry(struct engine *engine, const struct entry *entry, uint8_t *data)
{
    const struct slot_table *slots = &engine->map.slots;
    struct device *device = engine->info->members[entry->member].device;
    if (!device)
        return -ENODEV;
    int result =
        device_run(device, IO_READ, slot_offset(slots, slot_in(slots, entry->member, entry->slot)),
                   engine->block_bytes, data);
    return result == 0 && !matches(engine, entry, data) ? -EBADMSG : result;
}

int repair_check_entry(struct engine *engine, const struct entry *entry)
{
    uint8_t *data = must_alloc_pages(engine->block_bytes);
    int result = read_entry(engine, entry, data);
    free(data);
    return result;
}

static void give_up_member(struct engine *engine, struct member *member)
{
    log_error("cache device %s cannot be repaired and takes no new data; replace it",
              member->device->name);
    member->errors++;
    member->failed = true;
    slots_count_capacity(&engine->map.slots);
}

/* True if the copy is good afterwards. */
static bool mend(struct repair *repair, const struct entry *entry, const struct io *read)
{
    struct engine *engine = repair->engine;
    struct member *member = &engine->info->members[entry->copy_member];
    if (read->result == 0 && matches(engine, entry, read->data))
        return true;
    if (member->failed || read_entry(engine, entry, read->data) < 0)
        return false;
    if (device_run(member->device, IO_WRITE, read->offset, read->length, read->data) < 0) {
        give_up_member(engine, member);
        return false;
    }
    member->note.written_bytes += read->length;
    repair->rewritten[entry->copy_member]++;
    return true;
}

static void finish_batch(struct repair *repair)
{
    struct engine *engine = repair->engine;
    while (repair->pending)
        engine->loop->turn(engine->loop);
    for (unsigned i = 0; i < repair->count; i++) {
        slot_id id = repair->originals[i];
        struct block_map *map = &engine->by_id[slot_at(&engine->map.slots, id)->client]->map;
        struct entry entry = map_put_entry(map, id);
        if (mend(repair, &entry, &repair->reads[i]))
            map_set_doubts(map, id, 0);
    }
    repair->count = 0;
}

static void copy_read(struct io *io)
{
    ((struct repair *)io->owner)->pending--;
}

static void add_to_batch(struct repair *repair, slot_id id, slot_id copy)
{
    struct engine *engine = repair->engine;
    struct io *read = &repair->reads[repair->count];
    *read = (struct io){.type = IO_READ,
                        .offset = slot_offset(&engine->map.slots, copy),
                        .length = engine->block_bytes,
                        .data = repair->data + (size_t)repair->count * engine->block_bytes,
                        .done = copy_read,
                        .owner = repair};
    repair->originals[repair->count++] = id;
    repair->pending++;
    device_submit(engine->info->members[slot_member(&engine->map.slots, copy)].device, read);
    if (repair->count == BATCH_BLOCKS)
        finish_batch(repair);
}

static void repair_client(struct repair *repair, const struct block_map *map)
{
    const struct copies *copies = &repair->engine->map.copies;
    for (uint64_t block = 0; map->copies > map->sound_pairs && map_next_dirty(map, &block);
         block++) {
        slot_id id = map_find(map, block), copy = copy_of(copies, id);
        if (!copy || copy_doubts(copies, copy) != DOUBT_COPY)
            continue;
        if (!repair->data)
            repair->data = must_alloc_pages((size_t)BATCH_BLOCKS * repair->engine->block_bytes);
        add_to_batch(repair, id, copy);
    }
}

void repair_copies(struct engine *engine)
{
    struct repair repair = {.engine = engine};
    LIST_FOR_EACH (node, &engine->clients)
        repair_client(&repair, &client_of(node)->map);
    finish_batch(&repair);
    free(repair.data);
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++) {
        struct member *member = &engine->info->members[i];
        if (!repair.rewritten[i] || member->failed)
            continue;
        if (device_run(member->device, IO_FLUSH, 0, 0, NULL) < 0)
            give_up_member(engine, member);
        else
            log_info("%" PRIu64 " dirty blocks on cache device %s were repaired from their other "
                     "copies",
                     repair.rewritten[i], member->device->name);
    }
}
