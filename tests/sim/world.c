#include "world.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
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
#define ROOM_TO_GROW_BYTES (UINT64_C(49) * SECTOR_BYTES)
#define RING_SPREAD_PAGES 12U
#define SLOW_SSD_FACTOR 16U
/* A checkpoint lists so many blocks in one turn, and the engine admits so many of one client. */
#define CHECKPOINT_TURN_BLOCKS 2048U
#define ADMITTED_REQUESTS 64U

static char replay_hint[160];

static void print_hint(int signal_number)
{
    (void)signal_number;
    (void)!write(STDERR_FILENO, replay_hint, strlen(replay_hint));
}

void world_fail(const struct world *world, const char *format, ...)
{
    static const char *const crash_names[] = {"the process died", "the power failed"};
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fprintf(stderr, "\nafter %u crashes", world->crashes);
    if (world->crashes)
        fprintf(stderr, "; last, %s", crash_names[world->last_crash]);
    fprintf(stderr, "\n%s", replay_hint);
    _exit(1);
}

void world_turn(struct world *world)
{
    world->rig->sim.loop.turn(&world->rig->sim.loop);
}

uint64_t world_disk_bytes(const struct world *world, unsigned client)
{
    return world->rig->disks[client]->device.size_bytes;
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

bool world_start(struct world *world)
{
    struct client_plan plan = rig_plan(world->scenario->write_policy);
    plan.io_policy = world->scenario->io_policy;
    world->rig->params.trim_bytes =
        world->scenario->trims_ssds ? 2 * world->scenario->block_bytes : 0;
    guards_install(world);
    saved_indexes_prepare(world);
    int result = rig_start(world->rig);
    world->is_migrating = false;
    if (result == -EUCLEAN && world->may_refuse_journal)
        return false;
    if (result < 0)
        world_fail(world, "the cache does not open: %s", world->rig->error.text);
    for (unsigned i = 0; i < world->scenario->clients; i++) {
        client_set_plan(world->rig->clients[i], &plan);
        world->drains[i].done = true;
        records_check(world, i);
    }
    world->is_formatted = true;
    return true;
}

static struct world *world_new(const struct scenario *scenario, struct tally *tally, uint64_t seed)
{
    struct world *world = must_calloc(1, sizeof(*world));
    world->scenario = scenario;
    world->tally = tally;
    world->random = hash_u64(seed);
    world->cut_random = hash_u64(~seed);
    world->requests = must_calloc(scenario->depth, sizeof(*world->requests));
    return world;
}

static void world_free(struct world *world)
{
    guards_free(world);
    rig_free(world->rig);
    for (unsigned i = 0; i < world->scenario->depth; i++)
        guests_free_request(&world->requests[i]);
    for (unsigned i = 0; i < world->scenario->clients; i++)
        model_free(&world->models[i]);
    free(world->requests);
    free(world);
}

static void crash_and_check(struct world *before, enum crash crash);

/* The guest that outlived the daemon flushes what it wrote before, and then relies on it. */
static void go_on(struct world *world)
{
    if (random_below(&world->random, 2))
        checks_served(world);
    for (unsigned i = 0; i < world->scenario->clients; i++)
        guests_flush(world, i);
    crash_and_check(world, CRASH_POWER);
    guests_work(world, GO_ON_REQUESTS);
    guests_settle(world);
    if (random_below(&world->random, 4) == 0)
        events_restart(world, EVENT_RESTART);
}

/* The devices are all of one size, so a larger ring leaves less room for data. */
static bool has_unequal_rings(const struct world *world)
{
    struct engine_status status;
    engine_status(world->rig->engine, &status);
    return world->scenario->has_unequal_rings && status.device_count > 1 &&
           status.devices[0].capacity_bytes != status.devices[1].capacity_bytes;
}

static bool recover(struct world *world, bool has_rotten_journal)
{
    bool has_copy = world->scenario->caches > 1;
    world->may_refuse_journal |= has_rotten_journal && !has_copy;
    world->recovering = true;
    bool has_started = world_start(world);
    world->recovering = world->may_refuse_journal = false;
    world->tally->journals_refused += !has_started;
    world->tally->journals_survived += has_rotten_journal && has_copy;
    world->tally->with_unequal_rings += has_started && has_unequal_rings(world);
    return has_started;
}

static void recover_and_check(struct world *world)
{
    enum damage damage = world->crashes == 1 && world->is_formatted ? world->scenario->damage : 0;
    watch_disks(world);
    if (damage == DAMAGE_MISSING)
        faults_lose_device(world);
    if (damage == DAMAGE_VERSION_1)
        version_1_downgrade(world, NULL);
    if (!recover(world, damage == DAMAGE_JOURNAL && rot_journal(world)))
        return;
    /* The device comes back with a size that the others may never have heard of. */
    if (damage == DAMAGE_MISSING && world->was_resizing)
        crash_and_check(world, CRASH_PROCESS);
    saved_indexes_count_recovered(world);
    bool goes_on =
        random_below(&world->random, world->scenario->has_large_index ? 2 : GO_ON_ONE_IN) == 0;
    if (goes_on && world->crashes < CRASHES_IN_A_ROW)
        go_on(world);
    checks_served(world);
    mirrors_check_return(world);
    if (goes_on)
        checks_drained(world);
}

static bool has_long_checkpoint(const struct world *world)
{
    struct engine_status status;
    if (!world->ssd_failed || world->recovering || !world->rig->engine)
        return false;
    engine_status(world->rig->engine, &status);
    return status.dirty_bytes / status.block_bytes > CHECKPOINT_TURN_BLOCKS;
}

static void count_crash(const struct world *before, enum crash crash)
{
    struct tally *tally = before->tally;
    tally->process_deaths += crash == CRASH_PROCESS;
    tally->power_losses += crash == CRASH_POWER;
    tally->power_after_death +=
        crash == CRASH_POWER && before->crashes && before->last_crash == CRASH_PROCESS;
    for (unsigned i = 0; i < before->scenario->clients; i++)
        tally->in_growth += before->guarded[i].is_growing;
    tally->in_resize += before->is_resizing;
    for (unsigned i = 0; i < before->scenario->caches; i++)
        tally->in_trim += sim_disk_is_trimming(before->rig->caches[i]);
    tally->in_recovery += before->recovering;
    tally->in_migration += before->is_migrating;
    tally->with_deep_queue += before->in_flight > ADMITTED_REQUESTS * before->scenario->clients;
    tally->with_long_checkpoint += before->scenario->starts_dirty && has_long_checkpoint(before);
}

/* What a device has dropped, only the process could have repaired or reported. */
static bool has_dropped_writes(const struct world *world, unsigned client)
{
    return (world->ssd_failed && world->scenario->failed_sync_drops) ||
           (world->disk_failed[client] && servers_may_lose(world, client));
}

static struct world *world_after(struct world *before, enum crash crash)
{
    const struct scenario *scenario = before->scenario;
    struct world *world = world_new(scenario, before->tally, random_next(&before->cut_random));
    world->rig = rig_after(before->rig, crash, random_next(&before->cut_random));
    world->rig->sim.now_ns = before->rig->sim.now_ns;
    world->cut_one_in = RECUT_ONE_IN;
    world->crashes = before->crashes + 1;
    world->last_crash = crash;
    world->was_resizing = before->is_resizing;
    world->is_formatted = before->is_formatted;
    world->ssd_failed = before->ssd_failed;
    world->has_rot = before->has_rot;
    world->may_refuse_journal = before->may_refuse_journal;
    if (scenario->damage == DAMAGE_MISSING)
        memset(world->rig->unlisted, 0, sizeof(world->rig->unlisted));
    for (unsigned i = 0; i < scenario->clients; i++) {
        world->models[i] = model_copy(&before->models[i]);
        world->records[i].committed = before->records[i].committed;
        model_crash(&world->models[i], crash == CRASH_POWER || has_dropped_writes(before, i));
    }
    return world;
}

static void crash_with_loss(struct world *before, enum crash crash, unsigned lost_device)
{
    count_crash(before, crash);
    struct world *world = world_after(before, crash);
    mirrors_inherit(before, world, lost_device);
    saved_indexes_note_crash(before, world);
    freezes_check_crash(before, world);
    recover_and_check(world);
    world_free(world);
    guards_install(before);
}

static void crash_and_check(struct world *before, enum crash crash)
{
    crash_with_loss(before, crash, NO_DEVICE);
    for (unsigned i = 0; i < before->scenario->caches; i++)
        if (mirrors_may_lose(before, i))
            crash_with_loss(before, crash, i);
}

void world_cut(void *context)
{
    struct world *world = context;
    /* Large worlds are slow to copy, so they are cut only where small ones cannot be. */
    if (world->scenario->starts_dirty && !world->crashes && !has_long_checkpoint(world))
        return;
    world->cut_chances++;
    if (!world->cut_one_in || world->crashes == CRASHES_IN_A_ROW ||
        (random_below(&world->cut_random, world->cut_one_in) != 0 && !world->is_migrating))
        return;
    crash_and_check(world, CRASH_POWER);
    crash_and_check(world, CRASH_PROCESS);
}

static struct rig *build_rig(const struct scenario *scenario, uint64_t seed)
{
    struct rig *rig = rig_new((struct rig_shape){
        .seed = seed,
        .caches = scenario->caches,
        .clients = scenario->clients,
        .block_bytes = scenario->block_bytes,
        .slots = max_u64(scenario->cache_bytes / scenario->block_bytes / scenario->caches, 6),
        .disk_bytes = scenario->disk_bytes -
                      (scenario->events & (EVENT_RELEASE | EVENT_GROWTH) ? ROOM_TO_GROW_BYTES : 0),
        .journal_bytes = scenario->journal_bytes,
        .ring_spread_pages = scenario->has_unequal_rings ? RING_SPREAD_PAGES : 0,
        .has_rescue = scenario->is_mirrored ||
                      (scenario->events & (EVENT_SSD_FAULT | EVENT_DEVICES | EVENT_LIVE_DEVICES)),
    });
    rig->params.settings.is_mirrored = scenario->is_mirrored;
    for (unsigned i = 0; i < scenario->caches && scenario->has_slow_ssds; i++)
        rig->caches[i]->latency_ns *= SLOW_SSD_FACTOR;
    rig->disks[1]->faults.no_trim = random_below(&rig->random, 2);
    rig->disks[0]->device.medium = rig->disks[1]->device.medium = random_below(&rig->random, 2);
    return rig;
}

/* Gives the number of points at which the run could have been cut. */
static uint64_t run(const struct scenario *scenario, uint64_t seed, uint64_t cut_one_in,
                    struct tally *tally)
{
    struct world *world = world_new(scenario, tally, seed);
    world->rig = build_rig(scenario, seed);
    world->cut_one_in = cut_one_in;
    for (unsigned i = 0; i < scenario->clients; i++) {
        world->models[i] = model_new(i, scenario->disk_bytes, scenario->unit_bytes);
        world->models[i].may_lose_unflushed = servers_may_lose(world, i) && !scenario->resends;
    }
    watch_disks(world);
    world_start(world);
    if (scenario->starts_dirty) {
        guests_fill_disks(world);
        faults_break_ssd(world);
    }
    guests_work(world, scenario->requests);
    guests_settle(world);
    faults_heal_disks(world);
    servers_check_repaired(world);
    checks_served(world);
    checks_drained(world);
    struct engine_status status;
    engine_status(world->rig->engine, &status);
    for (unsigned i = 0; i < scenario->clients; i++) {
        tally->defragmented += rig_status(world->rig, i).counters.defragmented_reads;
        tally->read_ahead += rig_status(world->rig, i).counters.around_blocks;
        if (scenario->io_policy.bypass_is_gentle)
            tally->gently_around += rig_status(world->rig, i).counters.bypassed_blocks;
    }
    tally->checkpoints += status.checkpoints;
    uint64_t chances = world->cut_chances;
    world_free(world);
    return chances;
}

/* Cuts do not disturb a run, so a rehearsal without any tells how thinly to spread them. */
void world_run(uint64_t seed, struct tally *tally)
{
    struct scenario scenario = scenario_for_seed(seed);
    snprintf(replay_hint, sizeof(replay_hint),
             "in scenario \"%s\"; replay with: crash-sweep --seed %" PRIu64 "\n", scenario.name,
             seed);
    signal(SIGABRT, print_hint);
    uint64_t chances = run(&scenario, seed, 0, &(struct tally){0});
    if (run(&scenario, seed, div_round_up(chances, scenario.cuts), tally) != chances) {
        fprintf(stderr, "two runs of one seed differed\n%s", replay_hint);
        _exit(1);
    }
}
