#include "world.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/random.h"
#include "store/rules.h"

#define CRASHES_IN_A_ROW 2U
#define RECUT_ONE_IN 64U
#define GO_ON_ONE_IN 8U
#define GO_ON_REQUESTS 12U
#define ROOM_TO_GROW_BYTES (UINT64_C(99) * SECTOR_BYTES)

void world_fail(const struct world *world, const char *format, ...)
{
    static const char *const crash_names[] = {"the process died", "the power failed"};
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fprintf(stderr, "\nin scenario \"%s\" after %u crashes", world->scenario->name, world->crashes);
    if (world->crashes)
        fprintf(stderr, "; last, %s", crash_names[world->last_crash]);
    fprintf(stderr, "\nreplay with: crash-sweep --seed %" PRIu64 "\n", world->seed);
    _exit(1);
}

static void watch_disks(struct world *world)
{
    for (unsigned i = 0; i < RIG_DISKS; i++) {
        struct sim_disk *disk = world->rig->all[i];
        if (!disk)
            continue;
        disk->on_change = world_cut;
        disk->context = world;
        /* With a rule broken, it is the model that has to notice. */
        disk->allows_overlap = broken_rule != RULE_NONE;
    }
}

void world_start(struct world *world)
{
    struct client_plan plan = rig_plan(world->scenario->write_policy);
    guards_install(world);
    if (rig_start(world->rig) < 0)
        world_fail(world, "the cache does not open: %s", world->rig->error.text);
    for (unsigned i = 0; i < WORLD_CLIENTS; i++) {
        client_set_plan(world->rig->clients[i], &plan);
        world->drains[i].done = true;
        records_check(world, i);
    }
}

uint64_t world_sectors(const struct world *world, unsigned client)
{
    return world->rig->disks[client]->device.size_bytes / SECTOR_BYTES;
}

static void check_served(struct world *world, unsigned client, uint8_t *data)
{
    const uint32_t *answered = world->models[client].answered;
    uint32_t size = (uint32_t)world_sectors(world, client) * SECTOR_BYTES;
    struct request read = {.type = REQUEST_READ, .length = size, .data = data};
    if (rig_run(world->rig, client, read) == 0) {
        guests_check(world, client, 0, size / SECTOR_BYTES, answered, data);
        return;
    }
    if (!world->ssd_failed)
        world_fail(world, "disk %u cannot be read", client);
    for (read.length = SECTOR_BYTES; read.offset < size; read.offset += SECTOR_BYTES)
        if (rig_run(world->rig, client, read) == 0)
            guests_check(world, client, read.offset / SECTOR_BYTES, 1, answered, data);
}

static void check_all_served(struct world *world)
{
    uint8_t *data = must_realloc(NULL, MODEL_BYTES, 1);
    for (unsigned i = 0; i < WORLD_CLIENTS; i++)
        check_served(world, i, data);
    free(data);
}

/* After a drain the backing disk alone must hold everything, and hold it safely. */
static void check_drained(struct world *world)
{
    for (unsigned i = 0; i < WORLD_CLIENTS; i++) {
        int result = rig_call(world->rig, i, client_drain);
        if (result < 0 && !world->ssd_failed)
            world_fail(world, "disk %u does not drain: %s", i, strerror(-result));
        if (result == 0)
            guests_check(world, i, 0, world_sectors(world, i), world->models[i].answered,
                         world->rig->disks[i]->durable);
    }
}

static void world_free(struct world *world)
{
    guards_free(world);
    rig_free(world->rig);
    for (unsigned i = 0; i < WORLD_DEPTH; i++)
        free(world->requests[i].data);
    free(world);
}

static void crash_and_check(struct world *before, enum crash crash);

static void recover_and_check(struct world *world)
{
    watch_disks(world);
    world->recovering = true;
    world_start(world);
    world->recovering = false;
    bool goes_on = random_below(&world->random, GO_ON_ONE_IN) == 0;
    if (goes_on && world->crashes < CRASHES_IN_A_ROW) {
        /* The guest that outlived the daemon flushes what it wrote before, and then relies on it.
         */
        for (unsigned i = 0; i < WORLD_CLIENTS; i++)
            guests_flush(world, i);
        crash_and_check(world, CRASH_POWER);
        guests_work(world, GO_ON_REQUESTS);
        guests_settle(world);
    }
    check_all_served(world);
    if (goes_on)
        check_drained(world);
}

static void crash_and_check(struct world *before, enum crash crash)
{
    struct tally *tally = before->tally;
    tally->process_deaths += crash == CRASH_PROCESS;
    tally->power_losses += crash == CRASH_POWER;
    tally->power_after_death +=
        crash == CRASH_POWER && before->crashes && before->last_crash == CRASH_PROCESS;
    tally->in_recovery += before->recovering;

    struct world *world = must_calloc(1, sizeof(*world));
    world->scenario = before->scenario;
    world->tally = tally;
    world->seed = before->seed;
    world->random = random_next(&before->random);
    world->rig = rig_after(before->rig, crash, random_next(&before->random));
    world->crashes = before->crashes + 1;
    world->last_crash = crash;
    world->ssd_failed = before->ssd_failed;
    for (unsigned i = 0; i < WORLD_CLIENTS; i++) {
        world->models[i] = before->models[i];
        world->records[i].committed = before->records[i].committed;
        if (crash == CRASH_POWER)
            model_lose_power(&world->models[i]);
    }
    freezes_check_crash(before, world);
    recover_and_check(world);
    world_free(world);
}

void world_cut(void *context)
{
    struct world *world = context;
    unsigned one_in = world->crashes ? RECUT_ONE_IN : world->scenario->cut_one_in;
    if (world->crashes == CRASHES_IN_A_ROW || random_below(&world->random, one_in) != 0)
        return;
    crash_and_check(world, CRASH_POWER);
    crash_and_check(world, CRASH_PROCESS);
}

static struct rig *build_rig(const struct scenario *scenario, uint64_t seed)
{
    unsigned caches = scenario->caches ? scenario->caches : 1;
    uint32_t block_bytes = scenario->block_bytes ? scenario->block_bytes : BLOCK_BYTES_MIN;
    struct rig *rig = rig_new((struct rig_shape){
        .seed = seed,
        .caches = caches,
        .clients = WORLD_CLIENTS,
        .block_bytes = block_bytes,
        .slots = max_u64(MODEL_BYTES * 3 / 4 / block_bytes / caches, 6),
        .disk_bytes = MODEL_BYTES - (scenario->events & EVENT_RELEASE ? ROOM_TO_GROW_BYTES : 0),
        .has_rescue = scenario->events & (EVENT_SSD_FAULT | EVENT_DEVICES | EVENT_LIVE_DEVICES),
    });
    rig->disks[1]->faults.no_trim = random_below(&rig->random, 2);
    rig->disks[0]->device.medium = rig->disks[1]->device.medium = random_below(&rig->random, 2);
    return rig;
}

void world_run(const struct scenario *scenario, uint64_t seed, struct tally *tally)
{
    struct world *world = must_calloc(1, sizeof(*world));
    world->scenario = scenario;
    world->tally = tally;
    world->seed = seed;
    world->random = hash_u64(seed);
    world->rig = build_rig(scenario, seed);
    for (unsigned i = 0; i < WORLD_CLIENTS; i++)
        world->models[i].disk = i;
    watch_disks(world);
    world_start(world);
    guests_work(world, scenario->requests);
    guests_settle(world);
    check_all_served(world);
    check_drained(world);
    struct engine_status status;
    engine_status(world->rig->engine, &status);
    tally->checkpoints += status.checkpoints;
    world_free(world);
}
