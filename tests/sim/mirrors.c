/*
 * Takes one device from a mirror, in every way and at any moment. Nothing here sets `ssd_failed`,
 * so no error and no loss is excused.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/random.h"
#include "engine/core/client.h"
#include "world.h"

#define BLOCKS_TRIED 8U
#define RETURN_ONE_IN 4U

enum loss {
    LOSS_ABSENT,
    LOSS_UNREADABLE,
    LOSS_SUPERBLOCKS,
    LOSS_DATA,
    LOSS_JOURNAL,
    LOSS_KINDS,
};

static struct engine_status status_of(const struct world *world)
{
    struct engine_status status;
    engine_status(world->rig->engine, &status);
    return status;
}

static struct sim_disk *choose_suspect(struct world *world)
{
    struct mirror_watch *watch = &world->mirror;
    if (!watch->has_suspect)
        watch->suspect = (unsigned)random_below(&world->random, world->scenario->caches);
    watch->has_suspect = true;
    return world->rig->caches[watch->suspect];
}

static void break_device(struct world *world)
{
    uint64_t *random = &world->random, kinds = 1 + random_below(random, 7);
    world->has_rot = true; /* so the cache need not stay warm */
    choose_suspect(world)->faults = (struct sim_faults){.write_error = kinds & 1 ? -EIO : 0,
                                                        .flush_error = kinds & 2 ? -EIO : 0,
                                                        .read_error = kinds & 4 ? -EIO : 0,
                                                        .one_in = random_below(random, 2) ? 1 : 6,
                                                        .flush_error_drops = true};
}

static void rot_if_on(struct world *world, struct sim_disk *ssd, slot_id id)
{
    const struct engine *engine = world->rig->engine;
    if (engine->info->members[slot_member(&engine->map.slots, id)].device != &ssd->device)
        return;
    sim_disk_rot(
        ssd,
        slot_offset(&engine->map.slots, id) + random_below(&world->random, engine->block_bytes), 1);
    world->has_rot = true;
    world->tally->mirror_rotten_copies++;
}

/* It waits for no commit, so it also hits copies that a recovery has to check. */
static void rot_copies(struct world *world, unsigned client)
{
    const struct block_map *map = &world->rig->clients[client]->map;
    struct sim_disk *ssd = choose_suspect(world);
    for (unsigned i = 0; i < BLOCKS_TRIED; i++) {
        slot_id id =
            map_find(map, guests_choose_offset(world, client) / world->scenario->block_bytes);
        slot_id copy = id ? copy_of(&map->shared->copies, id) : 0;
        if (!copy)
            continue;
        rot_if_on(world, ssd, id);
        rot_if_on(world, ssd, copy);
    }
}

static void switch_mirror(struct world *world)
{
    struct engine_settings *settings = &world->rig->params.settings;
    settings->is_mirrored = !settings->is_mirrored;
    world->mirror.is_exposed = true;
    world->tally->mirror_switches += status_of(world).dirty_bytes > 0;
    engine_configure(world->rig->engine, settings);
}

/* Afterwards the mirror is whole, and any device may be the next to fail. */
static void replace_device(struct world *world)
{
    struct rig *rig = world->rig;
    bool had_failed = world->mirror.has_suspect;
    unsigned index = had_failed ? world->mirror.suspect
                                : (unsigned)random_below(&world->random, world->scenario->caches);
    struct sim_disk *ssd = rig->caches[index];
    struct outcome removal = {0}, addition = {0};
    engine_remove_device(rig->engine, &ssd->device, outcome_set, &removal);
    /* Once its blocks are gone, the others may have all that is left of the journal. */
    world->mirror.has_suspect = true;
    world->mirror.suspect = index;
    events_succeeded(world, rig_wait(rig, &removal), "a device's removal");
    ssd->faults = (struct sim_faults){0};
    engine_add_device(rig->engine, &ssd->device, 0, outcome_set, &addition);
    events_succeeded(world, rig_wait(rig, &addition), "a device's addition");
    while (!store_has_room(rig->engine->store))
        world_turn(world);
    world->mirror.has_suspect = false;
    world->tally->mirror_replacements += had_failed;
    if (status_of(world).mirror == MIRROR_DEGRADED)
        world_fail(world, "the mirror stays degraded with a new device");
}

void mirrors_happen(struct world *world, unsigned client)
{
    unsigned event = 0;
    while (!(event & world->scenario->mirror_events))
        event = 1U << random_below(&world->random, MIRROR_EVENT_KINDS);
    if (event == MIRROR_EVENT_FAULT)
        break_device(world);
    else if (event == MIRROR_EVENT_ROT)
        rot_copies(world, client);
    else if (event == MIRROR_EVENT_SWITCH)
        switch_mirror(world);
    else
        replace_device(world);
}

/* After a switch the sweep takes the status at its word, which is thereby tested too. */
static bool is_exposed(const struct world *world)
{
    return world->mirror.is_exposed &&
           (!world->rig->engine || status_of(world).mirror != MIRROR_WHOLE);
}

bool mirrors_may_lose(struct world *world, unsigned device)
{
    const struct mirror_watch *watch = &world->mirror;
    if (!world->scenario->is_mirrored || !world->is_formatted || world->ssd_failed ||
        watch->is_away || is_exposed(world))
        return false;
    return !watch->has_suspect || watch->suspect == device;
}

static void overwrite(struct sim_disk *ssd, uint64_t offset, uint64_t length)
{
    uint8_t *junk = memset(must_realloc(NULL, length, 1), 0xa5, length);
    sim_disk_poke(ssd, offset, junk, length);
    free(junk);
}

static void lose_device(struct world *world, unsigned index)
{
    struct sim_disk *ssd = world->rig->caches[index];
    enum loss loss =
        random_below(&world->random, 2) ? LOSS_ABSENT : random_below(&world->random, LOSS_KINDS);
    world->mirror.has_suspect = world->has_rot = true;
    world->mirror.suspect = index;
    world->mirror.is_away = world->rig->unlisted[index] = loss == LOSS_ABSENT;
    if (loss == LOSS_UNREADABLE)
        ssd->faults = (struct sim_faults){-EIO, -EIO, -EIO, .flush_error_drops = true};
    else if (loss == LOSS_SUPERBLOCKS)
        overwrite(ssd, 0, JOURNAL_OFFSET);
    else if (loss == LOSS_DATA)
        overwrite(ssd, JOURNAL_OFFSET, ssd->device.size_bytes - JOURNAL_OFFSET);
    else if (loss == LOSS_JOURNAL)
        world->tally->mirror_journal_rots += rot_journal_on(world, ssd);
    world->tally->mirror_absences += loss == LOSS_ABSENT;
    world->tally->mirror_wrecks += loss != LOSS_ABSENT && loss != LOSS_JOURNAL;
    world->tally->mirror_late_losses += world->crashes > 1;
}

void mirrors_inherit(const struct world *before, struct world *after, unsigned lost)
{
    if (!before->scenario->is_mirrored)
        return;
    after->mirror = before->mirror;
    after->mirror.is_exposed = is_exposed(before);
    if (before->rig->engine) {
        after->tally->mirror_degraded += status_of(before).mirror == MIRROR_DEGRADED;
        after->tally->mirror_catching_up += status_of(before).mirror == MIRROR_CATCHING_UP;
    }
    if (lost != NO_DEVICE) {
        lose_device(after, lost);
    } else if (before->mirror.is_away && random_below(&after->random, 2)) {
        after->mirror.is_away = after->rig->unlisted[before->mirror.suspect] = false;
        after->tally->mirror_returns++;
    }
}

void mirrors_check_return(struct world *world)
{
    if (!world->mirror.is_away || random_below(&world->random, RETURN_ONE_IN) != 0)
        return;
    struct rig *alone = rig_after(world->rig, CRASH_POWER, random_next(&world->random));
    for (unsigned i = 0; i < world->scenario->caches; i++)
        alone->unlisted[i] = i != world->mirror.suspect;
    if (rig_open(alone) == 0)
        world_fail(world, "an outdated device was taken for the whole cache");
    world->tally->mirror_refusals++;
    rig_free(alone);
}
