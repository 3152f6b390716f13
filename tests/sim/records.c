/* Numbers the versions of a client's record. One that was awaited must outlive any crash. */
#include <stdio.h>
#include <stdlib.h>

#include "world.h"

static void committed(struct waiter *waiter, int result)
{
    struct record_watch *watch = CONTAINER_OF(waiter, struct record_watch, waiter);
    if (!events_succeeded(watch->world, result, "a record's commit"))
        watch->version = watch->committed;
    watch->committed = watch->version;
    watch->is_waiting = false;
    world_cut(watch->world);
}

void records_change(struct world *world, unsigned client)
{
    struct record_watch *watch = &world->records[client];
    struct disk_record record = *client_record(world->rig->clients[client]);
    if (watch->is_waiting)
        return;
    *watch = (struct record_watch){.waiter.wake = committed,
                                   .world = world,
                                   .is_waiting = true,
                                   .version = watch->committed + 1,
                                   .committed = watch->committed};
    snprintf(record.identity, sizeof(record.identity), "%lu", watch->version);
    client_set_record(world->rig->clients[client], &record);
    client_await_record(world->rig->clients[client], &watch->waiter);
}

void records_settle(struct world *world, unsigned client)
{
    while (world->records[client].is_waiting)
        world_turn(world);
}

void records_forget_stamp(struct world *world, unsigned client)
{
    struct disk_record record = *client_record(world->rig->clients[client]);
    record.stamp[0] = '\0';
    client_set_record(world->rig->clients[client], &record);
    records_change(world, client);
    records_settle(world, client);
}

void records_check(const struct world *world, unsigned client)
{
    const struct disk_record *record = client_record(world->rig->clients[client]);
    if (strtoul(record->identity, NULL, 10) < world->records[client].committed)
        world_fail(world, "the record of disk %u is older than the one that was committed", client);
}
