/*
 * Puts the daemon's guard in front of a world's backing disks. Whenever a disk is attached, and so
 * after every crash, each witness in its client's record must match it, and the time
 * of its last change must lie within the record's bound.
 */
#include <inttypes.h>

#include "disk/watch/guard.h"
#include "world.h"

#define WALL_CLOCK_START_NS (1000 * NS_PER_S)

/* A guard's clock takes no argument. */
static const struct sim_loop *running_loop;

static uint64_t wall_ns(void)
{
    return WALL_CLOCK_START_NS + running_loop->now_ns;
}

static void check_time(struct world *world, unsigned client)
{
    struct stamp stamp = stamp_of_record(client_record(world->rig->clients[client]));
    uint64_t changed_ns = world->rig->disks[client]->changed_ns;
    if (!stamp.modified_until_ns || !changed_ns)
        return;
    if (WALL_CLOCK_START_NS + changed_ns > stamp.modified_until_ns)
        world_fail(world, "disk %u was changed later than its stamp allows", client);
    world->tally->time_bounds++;
}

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

/* A server has no times. */
void guards_bound_time(struct world *world, unsigned client)
{
    struct guard *guard = world->guarded[client].guard;
    if (world->scenario->resends)
        return;
    guard->stamp.modified_until_ns = max_u64(guard->stamp.modified_until_ns, wall_ns());
    guard->wall_ns = wall_ns;
}

/* As at an opening, a disk that is larger than its record starts with an empty stamp. */
static void follow_size(struct world *world, unsigned client)
{
    struct disk_record record = *client_record(world->rig->clients[client]);
    if (!record.size_bytes || record.size_bytes == world_disk_bytes(world, client))
        return;
    world->tally->larger_than_recorded += world->recovering;
    record.size_bytes = world_disk_bytes(world, client);
    record.stamp[0] = '\0';
    client_set_record(world->rig->clients[client], &record);
}

static struct device *wrap(void *context, unsigned client)
{
    struct world *world = context;
    struct device *disk = servers_connect(world, client);
    check_witnesses(world, client);
    check_time(world, client);
    follow_size(world, client);
    struct guard *guard = guard_new(disk, world->rig->clients[client]);
    guard->stamp.witnesses.size_bytes = disk->size_bytes;
    world->guarded[client] =
        (struct guarded_disk){.world = world, .guard = guard, .refresh.wake = refreshed};
    guards_bound_time(world, client);
    return &guard->device;
}

static void close_guard(struct guarded_disk *guarded)
{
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
        world_turn(world);
    close_guard(guarded);
}

void guards_install(struct world *world)
{
    running_loop = &world->rig->sim;
    if (world->scenario->events & EVENT_WITNESSES)
        world->rig->wrapper = (struct rig_wrapper){wrap, unwrap, world};
}

void guards_free(struct world *world)
{
    for (unsigned i = 0; i < world->scenario->clients; i++)
        if (world->guarded[i].guard)
            close_guard(&world->guarded[i]);
}
