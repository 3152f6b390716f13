/* Holds what the cache serves, and what the disks contain, against the model. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "engine/core/client.h"
#include "world.h"

static void check_steady(struct world *world, unsigned client, uint64_t unit, uint32_t read,
                         const uint8_t *data)
{
    struct model *model = &world->models[client];
    enum reading reading = model_note_reading(model, unit, read, data);
    if (reading == READING_DIFFERENT)
        world_fail(world, "disk %u, byte %" PRIu64 " changed between two reads", client,
                   unit * model->unit_bytes);
    world->tally->same_readings += reading == READING_SAME;
    world->tally->same_after_recovery += reading == READING_SAME && world->crashes;
}

void checks_data(struct world *world, unsigned client, const struct read_result *read)
{
    const struct model *model = &world->models[client];
    const uint8_t *data = read->data;
    for (uint64_t unit = read->range.first; unit < read->range.end; unit++) {
        uint32_t floor =
            read->floors ? read->floors[unit - read->range.first] : model_floor(model, unit);
        const char *fault = model_judge(model, unit, floor, data);
        if (fault)
            world_fail(world, "disk %u, byte %" PRIu64 " holds %s", client,
                       unit * model->unit_bytes, fault);
        check_steady(world, client, unit, read->number, data);
        data += model->unit_bytes;
    }
}

/* Nothing else may be in flight for the client. */
static void check_quiet(struct world *world, unsigned client, struct unit_range range,
                        const uint8_t *data)
{
    uint32_t number = ++world->models[client].last_request;
    checks_data(world, client,
                &(struct read_result){.range = range, .number = number, .data = data});
}

bool checks_read(struct world *world, unsigned client, uint64_t offset, uint32_t length)
{
    const struct model *model = &world->models[client];
    struct unit_range range = model_range(model, offset, length);
    uint8_t *data = must_realloc(NULL, length, 1);
    int result = rig_run(
        world->rig, client,
        (struct request){.type = REQUEST_READ, .offset = offset, .length = length, .data = data});
    if (result == 0)
        check_quiet(world, client, range, data);
    else if (!world->ssd_failed && !model_is_rotten(model, range, NULL))
        world_fail(world, "disk %u cannot be read from byte %" PRIu64 ": %s", client, offset,
                   strerror(-result));
    free(data);
    return result == 0;
}

/* A range that fails is read again in halves, so that its good sectors are checked too. */
static void check_served(struct world *world, unsigned client)
{
    uint64_t size = world_disk_bytes(world, client), step = 4 * MIB;
    for (uint64_t offset = 0; offset < size;) {
        uint32_t length = (uint32_t)min_u64(step, size - offset);
        bool is_read = checks_read(world, client, offset, length);
        if (is_read || step == SECTOR_BYTES)
            offset += length;
        step = is_read ? step * 2 : max_u64(round_down(length / 2, SECTOR_BYTES), SECTOR_BYTES);
    }
}

void checks_served(struct world *world)
{
    for (unsigned i = 0; i < world->scenario->clients; i++)
        check_served(world, i);
}

void checks_drained(struct world *world)
{
    for (unsigned i = 0; i < world->scenario->clients; i++) {
        struct model *model = &world->models[i];
        if (!events_drain(world, i))
            continue;
        model_flush(model, NULL);
        check_quiet(world, i, model_range(model, 0, world_disk_bytes(world, i)),
                    world->rig->disks[i]->durable);
    }
}

bool checks_was_overwritten(const struct client *client, uint64_t number)
{
    const struct engine *engine = client->engine;
    const struct slot_table *table = &engine->map.slots;
    slot_id id = map_find(&client->map, number);
    if (!slot_is_unproven(table, id))
        return false;
    const struct sim_disk *ssd =
        CONTAINER_OF(engine->info->members[slot_member(table, id)].device, struct sim_disk, device);
    struct clean_block block = {.block = number,
                                .cache_id = engine->info->cache_id,
                                .checksum = slot_at(table, id)->checksum,
                                .client = client->id};
    return !clean_block_matches(&block, ssd->current + slot_offset(table, id), engine->block_bytes);
}

struct warm_set checks_list_warm(const struct world *world, unsigned client)
{
    struct warm_set set = {0};
    size_t count;
    set.blocks = client_list_clean(world->rig->clients[client], &count);
    for (size_t i = 0; i < count; i++)
        if (!checks_was_overwritten(world->rig->clients[client], set.blocks[i].block))
            set.blocks[set.count++] = set.blocks[i];
    return set;
}

uint64_t checks_warm(struct world *world, unsigned client, struct warm_set set)
{
    uint32_t block_bytes = world->scenario->block_bytes;
    bool is_promised = !faults_any(world) && !world->has_rot;
    size_t count = is_promised ? set.count : 0;
    for (size_t i = 0; i < count; i++) {
        uint64_t offset = set.blocks[i].block * block_bytes;
        uint64_t misses = rig_status(world->rig, client).counters.backing_reads;
        checks_read(world, client, offset, block_bytes);
        if (rig_status(world->rig, client).counters.backing_reads != misses)
            world_fail(world, "disk %u came back cold at byte %" PRIu64, client, offset);
    }
    free(set.blocks);
    return count;
}
