/*
 * Grows a guarded disk in the steps of daemon/disk/binding/grow.c, while its neighbour works. The
 * guard stays, and so does all that is cached. guards.c judges the record after every crash.
 */
#include <errno.h>

#include "common/random.h"
#include "disk/watch/guard.h"
#include "world.h"

#define GROWTH_BYTES_MAX (6 * KIB)
#define NEIGHBOUR_REQUESTS 4U

struct step {
    struct waiter waiter;
    struct outcome outcome;
};

static void step_ended(struct waiter *waiter, int result)
{
    outcome_set(&CONTAINER_OF(waiter, struct step, waiter)->outcome, result);
}

static bool take_step(struct world *world, unsigned client,
                      void (*begin)(struct guard *guard, struct waiter *waiter))
{
    struct step step = {.waiter.wake = step_ended};
    begin(world->guarded[client].guard, &step.waiter);
    guests_work_alone(world, (client + 1) % world->scenario->clients,
                      (unsigned)random_below(&world->random, NEIGHBOUR_REQUESTS));
    return events_succeeded(world, rig_wait(world->rig, &step.outcome), "a step of a growth");
}

/* A drain may be running, which the detach cuts short. */
static bool detach(struct world *world, unsigned client)
{
    struct guarded_disk *guarded = &world->guarded[client];
    guests_await_fewer_than(world, 1);
    freezes_end(world);
    int result = rig_call(world->rig, client, client_detach);
    if (rig_wait(world->rig, &world->drains[client]) == -ECANCELED)
        world->drains[client].result = 0;
    while (guarded->is_refreshing || !guard_pause(guarded->guard))
        world_turn(world);
    return events_succeeded(world, result, "a detach");
}

/* The time moves first: a qcow2 image is written before it has its new size. */
static void grow(struct world *world, unsigned client)
{
    struct sim_disk *disk = world->rig->disks[client];
    uint64_t growth = random_below(&world->random, GROWTH_BYTES_MAX);
    uint64_t size_bytes =
        min_u64(disk->device.size_bytes + round_down(growth, world->scenario->unit_bytes),
                world->scenario->disk_bytes);
    disk->changed_ns = world->rig->sim.now_ns;
    world_cut(world);
    if (size_bytes == disk->device.size_bytes)
        return;
    world->guarded[client].is_growing = true;
    sim_disk_grow(disk, size_bytes);
    world_cut(world);
    guard_grow(world->guarded[client].guard, size_bytes);
    take_step(world, client, guard_refresh);
    world->guarded[client].is_growing = false;
}

void growths_cycle(struct world *world, unsigned client)
{
    struct warm_set set = {0};
    bool is_flushed = detach(world, client);
    if (is_flushed) {
        model_flush(&world->models[client], NULL);
        if (take_step(world, client, guard_forget_times))
            grow(world, client);
        guards_bound_time(world, client);
    }
    if (is_flushed && random_below(&world->random, 2))
        set = releases_list_lasting(world, client);
    client_attach(world->rig->clients[client], &world->guarded[client].guard->device, is_flushed);
    world->tally->warm_after_growth += checks_warm(world, client, set);
}
