/*
 * Detaches a client while its neighbour works, and attaches it again: warm, cold after someone
 * else has written to its disk, or with the blocks that a disk which has grown still holds.
 */
#include <stdlib.h>

#include "random_plan.h"
#include "world.h"

#define NEIGHBOUR_REQUESTS 8U
#define FOREIGN_WRITES 12U
#define GROWTH_BYTES_MAX (10 * KIB)
#define SETTLING_NS (2 * NS_PER_S)
#define QUIET_NS (100 * NS_PER_MS)

static void write_behind_the_cache(struct world *world, unsigned client, uint64_t offset)
{
    struct model *model = &world->models[client];
    struct unit_range range = model_range(model, offset, model->unit_bytes);
    uint8_t data[SECTOR_BYTES];
    uint32_t change = ++model->last_request;
    model_begin_change(model, range);
    model_fill(model, range, change, data);
    world->rig->is_disk_changed[client] = true;
    sim_disk_poke(world->rig->disks[client], offset, data, model->unit_bytes);
    model_answer(model, range, change, true);
    model_end_change(model, range);
}

static void change_disk(struct world *world, unsigned client)
{
    for (unsigned i = 0; i < FOREIGN_WRITES; i++)
        write_behind_the_cache(world, client, guests_choose_offset(world, client));
}

/* Nobody may write to a sector that is dirty in the cache, even to a part that is new. */
static void grow_disk(struct world *world, unsigned client, bool is_clean)
{
    uint32_t unit_bytes = world->scenario->unit_bytes;
    uint64_t old = world_disk_bytes(world, client);
    uint64_t growth = round_down(random_below(&world->random, GROWTH_BYTES_MAX), unit_bytes);
    uint64_t end = min_u64(old + growth, world->scenario->disk_bytes);
    sim_disk_grow(world->rig->disks[client], end);
    for (uint64_t offset = is_clean ? old : round_up(old, SECTOR_BYTES); offset < end;
         offset += unit_bytes)
        write_behind_the_cache(world, client, offset);
}

struct warm_set releases_list_lasting(struct world *world, unsigned client)
{
    struct rig *rig = world->rig;
    struct client_plan plan = rig_plan(world->scenario->write_policy);
    guests_await_fewer_than(world, 1);
    saved_indexes_await_load(world);
    for (unsigned i = 0; i < world->scenario->clients; i++)
        client_cancel_warming(rig->clients[i]);
    client_set_plan(rig->clients[client], &plan);
    rig_pass_time(rig, QUIET_NS);
    return checks_list_warm(world, client);
}

static void attach_warm(struct world *world, unsigned client)
{
    struct warm_set set = releases_list_lasting(world, client);
    rig_attach(world->rig, client, true);
    world->tally->warm_after_release += checks_warm(world, client, set);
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
    if (random_below(&world->random, 2))
        rig_pass_time(world->rig, SETTLING_NS);
    if (random_below(&world->random, 4) == 0)
        set_random_plan(world->rig, client);
    guests_work_alone(world, (client + 1) % world->scenario->clients,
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
        grow_disk(world, client, is_clean);
        attach_confirmed(world->rig, client);
    } else if (fate == UNCHANGED && random_below(&world->random, 2)) {
        attach_warm(world, client);
    } else {
        rig_attach(world->rig, client, fate == UNCHANGED);
    }
}
