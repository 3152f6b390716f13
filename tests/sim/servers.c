/* Backing disks that lose their unflushed writes, with the daemon's resender in front or without.
 */
#include <errno.h>

#include "common/random.h"
#include "device/resender.h"
#include "world.h"

/* Small enough for the guests to fill it. */
#define RESENDER_BYTES (96 * KIB)

struct device *servers_connect(struct world *world, unsigned client)
{
    struct device *disk = &world->rig->disks[client]->device;
    return world->scenario->resends ? resender_new(disk, RESENDER_BYTES) : disk;
}

bool servers_may_lose(const struct world *world, unsigned client)
{
    return (world->scenario->events & EVENT_SERVER_LOSS) && faults_may_strike(world, client);
}

void servers_lose_writes(struct world *world, unsigned client)
{
    struct sim_disk *disk = world->rig->disks[client];
    if (!servers_may_lose(world, client))
        return;
    world->disk_failed[client] = true;
    if (world->scenario->resends && random_below(&world->random, 2)) {
        world->tally->server_restarts += !list_is_empty(&disk->unsynced);
        sim_disk_restart(disk);
    } else {
        disk->faults.flush_error = random_below(&world->random, 3) ? -EIO : 0;
        disk->faults.flush_error_drops = true;
        disk->faults.one_in = 3;
    }
}

void servers_check_repaired(struct world *world)
{
    for (unsigned i = 0; i < world->scenario->clients && world->scenario->resends; i++)
        if (rig_run(world->rig, i, (struct request){.type = REQUEST_FLUSH}) < 0)
            world_fail(world, "disk %u works again, but its guest cannot flush", i);
}
