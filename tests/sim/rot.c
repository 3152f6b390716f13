/* Damages slots and journals on the cache devices, which report no error for it. */
#include <string.h>

#include "common/random.h"
#include "engine/core/client.h"
#include "world.h"

#define BLOCKS_TRIED 6U
#define MARKER_WRITTEN_NS (100 * NS_PER_MS)

static void flip_bit(struct world *world, struct sim_disk *ssd, uint64_t offset)
{
    sim_disk_rot(ssd, offset, (uint8_t)(1U << random_below(&world->random, 8)));
}

/*
 * Rot in the data of a commit whose marker a power loss takes is a documented limit, so the
 * markers are made durable first.
 */
static void commit_for_good(struct world *world, unsigned client)
{
    guests_flush(world, client);
    rig_pass_time(world->rig, MARKER_WRITTEN_NS);
    for (unsigned i = 0; i < world->rig->shape.caches; i++)
        sim_disk_sync(world->rig->caches[i]);
}

static void rot_slot(struct world *world, slot_id id)
{
    struct engine *engine = world->rig->engine;
    struct device *device = engine->info->members[slot_member(&engine->map.slots, id)].device;
    if (!device)
        return;
    flip_bit(world, CONTAINER_OF(device, struct sim_disk, device),
             slot_offset(&engine->map.slots, id) +
                 random_below(&world->random, engine->block_bytes));
    world->has_rot = true;
}

/* A block counts as dirty if it was so before the commit, since a crash may bring that back. */
void rot_blocks(struct world *world, unsigned client, bool dirty)
{
    struct client *owner = world->rig->clients[client];
    struct model *model = &world->models[client];
    uint32_t block_bytes = world->scenario->block_bytes;
    uint64_t blocks[BLOCKS_TRIED];
    size_t count = 0;
    guests_settle(world);
    for (unsigned i = 0; i < BLOCKS_TRIED; i++) {
        blocks[count] = guests_choose_offset(world, client) / block_bytes;
        count += (map_dirty_sectors(&owner->map, blocks[count]) != 0) == dirty;
    }
    commit_for_good(world, client);
    for (size_t i = 0; i < count; i++) {
        slot_id id = map_find(&owner->map, blocks[i]);
        if (!id)
            continue;
        rot_slot(world, id);
        if (dirty)
            model_rot(model, model_range(model, blocks[i] * block_bytes, block_bytes));
        world->tally->rotten_clean += !dirty;
    }
}

static struct superblock newest_superblock(const struct sim_disk *ssd)
{
    struct superblock newest = {0}, copy;
    for (unsigned i = 0; i < SUPERBLOCK_COPIES; i++)
        if (superblock_decode(ssd->durable + i * SUPERBLOCK_STRIDE, &copy) == 0 &&
            copy.generation > newest.generation)
            newest = copy;
    return newest;
}

static uint64_t ring_offset(const struct superblock *super, uint64_t position)
{
    return geometry_journal_offset(&super->geometry) + position % super->geometry.journal_bytes;
}

struct log_extent {
    uint64_t committed, end;
};

static struct log_extent measure_log(const struct sim_disk *ssd, const struct superblock *super)
{
    struct log_extent log = {.committed = super->log.end, .end = super->log.start};
    struct disk_record disk;
    for (;;) {
        struct record record = {.disk = &disk};
        uint32_t length = record_decode(ssd->current + ring_offset(super, log.end),
                                        super->block_bytes, super->log.nonce, log.end, &record);
        if (!length)
            return log;
        if (record.type == RECORD_COMMIT)
            log.committed = max_u64(log.committed, record.committed);
        log.end += length;
    }
}

/* Rot after the last commit of the only journal looks like a power loss, and nothing can tell. */
bool rot_journal_on(struct world *world, struct sim_disk *ssd)
{
    struct rig *rig = world->rig;
    struct superblock super = newest_superblock(ssd);
    if (super.log.end <= super.log.start)
        return false;
    struct log_extent log = measure_log(ssd, &super);
    uint64_t end = rig->shape.caches > 1 ? log.end : log.committed;
    if (end <= super.log.start)
        return false;
    /* The same goes for a commit whose marker a later power loss could still take. */
    if (rig->shape.caches == 1)
        sim_disk_sync(ssd);
    uint64_t position = super.log.start + random_below(&world->random, end - super.log.start);
    uint64_t length = random_below(&world->random, 2) ? 1 : 1 + random_below(&world->random, 9000);
    for (end = min_u64(end, position + length); position < end; position++)
        flip_bit(world, ssd, ring_offset(&super, position));
    return true;
}

bool rot_journal(struct world *world)
{
    struct rig *rig = world->rig;
    return rot_journal_on(world, rig->caches[random_below(&world->random, rig->shape.caches)]);
}
