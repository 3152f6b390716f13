/*
 * Puts the daemon's guard in front of a world's backing disks. Whenever a disk is attached, and so
 * after every crash, each witness in its client's record must match it.
 */
#include <inttypes.h>

#include "disk/guard.h"
#include "world.h"

static void check_witnesses(struct world *world, unsigned client)
{
    struct stamp stamp = stamp_of_record(client_record(world->rig->clients[client]));
    const uint8_t *image = world->rig->disks[client]->current;
    for (unsigned i = 0; i < WITNESSES; i++) {
        struct byte_range range = witness_range(&stamp.witnesses, i);
        uint32_t hash = stamp.witnesses.hashes[i];
        if (hash && hash != witness_hash(image + range.offset, range.length))
            world_fail(world, "disk %u contradicts its witness at byte %" PRIu64, client,
                       range.offset);
        world->tally->witnesses += hash != 0;
    }
}

static void refreshed(struct waiter *waiter, int result)
{
    struct guarded_disk *guarded = CONTAINER_OF(waiter, struct guarded_disk, refresh);
    events_succeeded(guarded->world, result, "a refresh of the witnesses");
    guarded->is_refreshing = false;
}

void guards_refresh(struct world *world, unsigned client)
{
    struct guarded_disk *guarded = &world->guarded[client];
    if (guarded->is_refreshing)
        return;
    guarded->is_refreshing = true;
    guard_refresh(guarded->guard, &guarded->refresh);
}

static struct device *wrap(void *context, unsigned client)
{
    struct world *world = context;
    struct device *disk = &world->rig->disks[client]->device;
    check_witnesses(world, client);
    struct guard *guard = guard_new(disk, world->rig->clients[client]);
    guard->stamp.witnesses.size_bytes = disk->size_bytes;
    world->guarded[client] =
        (struct guarded_disk){.world = world, .guard = guard, .refresh.wake = refreshed};
    return &guard->device;
}

/* The disk is the rig's, so the guard must not close it. */
static void close_guard(struct guarded_disk *guarded)
{
    guarded->guard->disk = NULL;
    guarded->guard->device.close(&guarded->guard->device);
    guarded->guard = NULL;
}

/* As in a release, the witnesses are read for the last time. */
static void unwrap(void *context, unsigned client)
{
    struct world *world = context;
    struct guarded_disk *guarded = &world->guarded[client];
    guards_refresh(world, client);
    while (guarded->is_refreshing || !guard_is_idle(guarded->guard))
        world->rig->sim.loop.turn(&world->rig->sim.loop);
    close_guard(guarded);
}

void guards_install(struct world *world)
{
    if (world->scenario->events & EVENT_WITNESSES)
        world->rig->wrapper = (struct rig_wrapper){wrap, unwrap, world};
}

void guards_free(struct world *world)
{
    for (unsigned i = 0; i < WORLD_CLIENTS; i++)
        if (world->guarded[i].guard)
            close_guard(&world->guarded[i]);
}
