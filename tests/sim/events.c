/* What operators and devices do to a world while its guests work. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "random_plan.h"
#include "world.h"

bool events_succeeded(struct world *world, int result, const char *what)
{
    if (result < 0 && !faults_any(world))
        world_fail(world, "%s failed with %d", what, result);
    return result == 0;
}

bool events_drained(struct world *world, unsigned client, int result)
{
    bool is_rotten =
        result == -EBADMSG && world->has_rot && (world->scenario->events & EVENT_DIRTY_ROT);
    if (result < 0 && !is_rotten && !faults_excuse(world, client))
        world_fail(world, "disk %u does not drain: %s", client, strerror(-result));
    return result == 0;
}

void events_begin_drain(struct world *world, unsigned client)
{
    if (!world->drains[client].done)
        return;
    world->drains[client].done = false;
    client_drain(world->rig->clients[client], outcome_set, &world->drains[client]);
}

bool events_drain(struct world *world, unsigned client)
{
    return events_drained(world, client, rig_call(world->rig, client, client_drain));
}

/* A client that was detached without an error has all its writes safe. */
static void note_detached(struct world *world, unsigned client)
{
    model_flush(&world->models[client], NULL);
    world_cut(world);
}

bool events_detach(struct world *world, unsigned client)
{
    if (!events_succeeded(world, rig_detach(world->rig, client), "a detach"))
        return false;
    note_detached(world, client);
    return true;
}

static void remove_client(struct world *world, unsigned client)
{
    struct rig *rig = world->rig;
    guests_settle(world);
    if (!events_drain(world, client))
        return;
    events_detach(world, client);
    world->records[client].committed = 0;
    events_succeeded(world, rig_call(rig, client, client_forget), "a removal");
    rig_attach(rig, client, true);
}

/* Notes what each client has cached, between the last detach and the stop. */
static bool stop(struct world *world, struct warm_set *warm_sets, bool downgrades)
{
    bool is_clean = true;
    for (unsigned i = 0; i < world->scenario->clients; i++)
        is_clean &= events_succeeded(world, rig_detach(world->rig, i), "a detach");
    for (unsigned i = 0; i < world->scenario->clients; i++)
        warm_sets[i] = checks_list_warm(world, i);
    if (downgrades)
        saved_indexes_await_load(world);
    struct kept_blocks kept = downgrades ? version_1_list_blocks(world) : (struct kept_blocks){0};
    bool is_closed = events_succeeded(world, rig_close(world->rig), "a stop");
    if (is_closed)
        memset(world->rig->is_disk_changed, 0, sizeof(world->rig->is_disk_changed));
    if (downgrades)
        version_1_downgrade(world, &kept);
    free(kept.entries);
    return is_closed && is_clean;
}

void events_restart(struct world *world, enum event event)
{
    struct rig *rig = world->rig;
    unsigned clients = world->scenario->clients;
    struct warm_set warm_sets[RIG_CLIENTS] = {0};
    bool drained = event != EVENT_RESTART || random_below(&world->random, 2);
    guests_settle(world);
    for (unsigned i = 0; i < clients && drained; i++)
        drained = events_drain(world, i);
    bool downgrades = world->scenario->stops_as_version_1 && version_1_has_room(world);
    if (stop(world, warm_sets, downgrades))
        for (unsigned i = 0; i < clients; i++)
            note_detached(world, i);
    faults_heal_ssds(world);
    if (event == EVENT_REFORMAT && drained) {
        memset(world->records, 0, sizeof(world->records));
        events_succeeded(world, store_erase(&rig->caches[0]->device, &rig->error), "a format");
    }
    if (event == EVENT_DEVICES && drained) {
        unsigned index = 1 + (unsigned)random_below(&world->random, rig->shape.caches - 1);
        rig->unlisted[index] = !rig->unlisted[index];
    }
    world_start(world);
    /* A migration drops the clean blocks of a few slots. Guests must also meet a running load. */
    bool is_warm = event == EVENT_RESTART && !downgrades &&
                   (!rig->params.never_awaits_index || random_below(&world->random, 4) == 0);
    if (is_warm)
        saved_indexes_await_load(world);
    for (unsigned i = 0; i < clients; i++) {
        if (!is_warm)
            warm_sets[i].count = 0;
        world->tally->warm_after_restart += checks_warm(world, i, warm_sets[i]);
    }
}

/* It stays listed until it has left, and the only one comes straight back, as in a resize. */
static void change_devices(struct world *world)
{
    struct rig *rig = world->rig;
    unsigned index = rig->shape.caches == 1
                         ? 0
                         : 1 + (unsigned)random_below(&world->random, rig->shape.caches - 1);
    struct device *device = &rig->caches[index]->device;
    struct outcome removal = {0}, addition = {0};
    bool is_member = !rig->unlisted[index];
    if (is_member) {
        engine_remove_device(rig->engine, device, outcome_set, &removal);
        if (!events_succeeded(world, rig_wait(rig, &removal), "a device's removal"))
            return;
    }
    rig->unlisted[index] = is_member && index > 0;
    if (!rig->unlisted[index]) {
        engine_add_device(rig->engine, device, 0, outcome_set, &addition);
        events_succeeded(world, rig_wait(rig, &addition), "a device's addition");
    }
}

/* The first device stays, and the others wait until they have lost something. */
static void retire_device(struct world *world)
{
    struct rig *rig = world->rig;
    unsigned index = 1 + (unsigned)random_below(&world->random, rig->shape.caches - 1);
    struct outcome retirement = {0};
    struct engine_status status;
    engine_status(rig->engine, &status);
    if (rig->unlisted[index] || status.lost_bytes == 0)
        return;
    engine_retire_device(rig->engine, &rig->caches[index]->device, outcome_set, &retirement);
    rig->unlisted[index] = events_succeeded(world, rig_wait(rig, &retirement), "a retirement");
    world->tally->retirements++;
}

static void warm(struct world *world, unsigned client)
{
    uint64_t *random = &world->random, size = world->rig->shape.disk_bytes;
    struct byte_range ranges[6];
    for (size_t i = 0; i < ARRAY_LENGTH(ranges); i++) {
        ranges[i].offset = random_below(random, size + size / 8);
        ranges[i].length = random_below(random, size / 8);
    }
    events_succeeded(world, client_warm(world->rig->clients[client], ranges, ARRAY_LENGTH(ranges)),
                     "a warm-up");
}

static void happen(struct world *world, enum event event, unsigned client)
{
    struct rig *rig = world->rig;
    switch (event) {
    case EVENT_PLAN:
        set_random_plan(rig, client);
        break;
    case EVENT_DRAIN:
        events_begin_drain(world, client);
        break;
    case EVENT_REMOVE:
        remove_client(world, client);
        break;
    case EVENT_RESTART:
    case EVENT_REFORMAT:
    case EVENT_DEVICES:
        events_restart(world, event);
        break;
    case EVENT_IDLE:
        if (world->scenario->has_rotten_index)
            saved_indexes_rot(world);
        rig_pass_time(rig, random_below(&world->random, rig->params.settings.dirty_age_ns));
        break;
    case EVENT_SSD_FAULT:
        faults_break_ssd(world);
        break;
    case EVENT_DISK_FAULT:
        faults_toggle_disk(world, client);
        break;
    case EVENT_SERVER_LOSS:
        servers_lose_writes(world, client);
        break;
    case EVENT_CLEAN_ROT:
    case EVENT_DIRTY_ROT:
        rot_blocks(world, client, event == EVENT_DIRTY_ROT);
        break;
    case EVENT_LIVE_DEVICES:
        change_devices(world);
        break;
    case EVENT_RETIRE:
        retire_device(world);
        break;
    case EVENT_WARM:
        warm(world, client);
        break;
    case EVENT_FREEZE:
        freezes_toggle(world, client);
        break;
    case EVENT_RELEASE:
        releases_cycle(world, client);
        break;
    case EVENT_GROWTH:
        growths_cycle(world, client);
        break;
    case EVENT_RESIZE:
        resizes_cycle(world);
        break;
    case EVENT_WITNESSES:
        guards_refresh(world, client);
        break;
    case EVENT_MIRROR:
        mirrors_happen(world, client);
        break;
    case EVENT_RECORD:
        records_change(world, client);
        break;
    }
}

void events_maybe(struct world *world)
{
    uint64_t *random = &world->random;
    unsigned client = (unsigned)random_below(random, world->scenario->clients), event = 0;
    if (world->scenario->events && random_below(random, world->scenario->requests_per_event) == 0) {
        while (!(event & world->scenario->events))
            event = 1U << random_below(random, EVENT_KINDS);
        happen(world, event, client);
    }
    freezes_advance(world);
}
