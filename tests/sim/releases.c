/*
 * Detaches a client while its neighbour works, and attaches it again: warm, cold after someone
 * else has written to its disk, or with the blocks that a disk which has grown still holds.
 */
#include <stdlib.h>

#include "random_plan.h"
#include "world.h"

#define NEIGHBOUR_REQUESTS 8U
#define FOREIGN_WRITES 12U
#define GROWTH_SECTORS_MAX 20U

static void write_behind_the_cache(struct world *world, unsigned client, uint64_t sector)
{
    struct model *model = &world->models[client];
    uint8_t data[SECTOR_BYTES];
    uint32_t change = ++model->last_change;
    model_fill(model, sector, change, data);
    sim_disk_poke(world->rig->disks[client], sector * SECTOR_BYTES, data, SECTOR_BYTES);
    model_raise(model->answered, sector, 1, change);
    model_raise(model->flushed, sector, 1, change);
}

static void change_disk(struct world *world, unsigned client)
{
    for (unsigned i = 0; i < FOREIGN_WRITES; i++)
        write_behind_the_cache(world, client, guests_choose_sector(world, client));
}

static void grow_disk(struct world *world, unsigned client)
{
    uint64_t old = world_sectors(world, client);
    uint64_t end = min_u64(old + random_below(&world->random, GROWTH_SECTORS_MAX), MODEL_SECTORS);
    sim_disk_grow(world->rig->disks[client], end * SECTOR_BYTES);
    for (uint64_t sector = old; sector < end; sector++)
        write_behind_the_cache(world, client, sector);
}

static void attach_confirmed(struct rig *rig, unsigned client)
{
    uint32_t block_bytes = rig->shape.block_bytes;
    size_t count;
    struct clean_block *blocks = client_list_clean(rig->clients[client], &count);
    for (struct clean_block *block = blocks; block < blocks + count; block++)
        block->is_confirmed = clean_block_matches(
            block, rig->disks[client]->current + block->block * block_bytes, block_bytes);
    client_attach_confirmed(rig->clients[client], rig_backing(rig, client), blocks, count);
    free(blocks);
}

static void stay_away(struct world *world, unsigned client)
{
    if (random_below(&world->random, 4) == 0)
        set_random_plan(world->rig, client);
    guests_work_alone(world, (client + 1) % WORLD_CLIENTS,
                      (unsigned)random_below(&world->random, NEIGHBOUR_REQUESTS));
}

void releases_cycle(struct world *world, unsigned client)
{
    enum {
        UNCHANGED,
        CHANGED,
        GROWN,
        FATES
    } fate = (int)random_below(&world->random, FATES);
    guests_settle(world);
    bool is_clean = random_below(&world->random, 4) && events_drain(world, client);
    is_clean &= events_detach(world, client);
    stay_away(world, client);
    if (fate != UNCHANGED && (world->scenario->events & EVENT_WITNESSES))
        records_forget_stamp(world, client);
    if (fate != UNCHANGED && is_clean)
        change_disk(world, client);
    if (fate == GROWN) {
        grow_disk(world, client);
        attach_confirmed(world->rig, client);
    } else {
        rig_attach(world->rig, client, fate == UNCHANGED);
    }
}
