/* Devices that fail, and the errors that this excuses. Nothing excuses wrong data. */
#include <errno.h>

#include "common/random.h"
#include "world.h"

static int error_one_in(struct world *world, unsigned one_in)
{
    return random_below(&world->random, one_in) == 0 ? -EIO : 0;
}

void faults_break_ssd(struct world *world)
{
    uint64_t *random = &world->random;
    struct sim_disk *ssd = world->rig->caches[random_below(random, world->rig->shape.caches)];
    world->ssd_failed = true;
    ssd->faults.write_error = random_below(random, 4) ? -EIO : 0;
    ssd->faults.flush_error = error_one_in(world, 2);
    ssd->faults.read_error = error_one_in(world, 4);
    ssd->faults.one_in = random_below(random, 2) ? 1 : 10;
    ssd->faults.flush_error_drops = world->scenario->failed_sync_drops;
}

static void heal(struct sim_disk *disk)
{
    disk->faults = (struct sim_faults){.no_trim = disk->faults.no_trim};
}

/* The last disk never fails, so its guest shows that the neighbours' trouble stays theirs. */
bool faults_may_strike(const struct world *world, unsigned client)
{
    return client < world->scenario->clients - 1;
}

void faults_toggle_disk(struct world *world, unsigned client)
{
    struct sim_disk *disk = world->rig->disks[client];
    heal(disk);
    if (!faults_may_strike(world, client) || random_below(&world->random, 3) == 0)
        return;
    world->disk_failed[client] = true;
    disk->faults.write_error = error_one_in(world, 2);
    disk->faults.flush_error = error_one_in(world, 2);
    disk->faults.read_error = error_one_in(world, 3);
    disk->faults.one_in = random_below(&world->random, 3) ? 5 : 1;
}

void faults_heal_ssds(struct world *world)
{
    for (unsigned i = 0; i < world->rig->shape.caches; i++)
        heal(world->rig->caches[i]);
}

void faults_heal_disks(struct world *world)
{
    for (unsigned i = 0; i < world->scenario->clients; i++)
        heal(world->rig->disks[i]);
}

bool faults_excuse(const struct world *world, unsigned client)
{
    return world->ssd_failed || world->disk_failed[client];
}

bool faults_any(const struct world *world)
{
    for (unsigned i = 0; i < world->scenario->clients; i++)
        if (faults_excuse(world, i))
            return true;
    return false;
}

void faults_lose_device(struct world *world)
{
    world->rig->unlisted[random_below(&world->random, world->rig->shape.caches)] = true;
    world->ssd_failed = true;
    world->tally->with_missing_device++;
}
