/*
 * Freezes one client or all while their guests work. A frozen disk must be the model as of the
 * instant, and hold still through any crash until the thaw or the word that the freeze has failed.
 */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "common/random.h"
#include "world.h"

static const struct sim_disk *disk_of(const struct frozen_disk *frozen)
{
    return frozen->world->rig->disks[frozen->model.disk];
}

static void check_unchanged(const struct world *world, const struct frozen_disk *frozen,
                            const struct sim_disk *disk)
{
    if (!frozen->image)
        return;
    if (disk_of(frozen)->writes != frozen->writes ||
        memcmp(disk->current, frozen->image, disk->device.size_bytes) != 0)
        world_fail(world, "disk %u changed while it was frozen", frozen->model.disk);
}

static void check_complete(const struct frozen_disk *frozen)
{
    const struct model *model = &frozen->model;
    const struct sim_disk *disk = disk_of(frozen);
    for (uint64_t unit = 0; unit < disk->device.size_bytes / model->unit_bytes; unit++) {
        uint64_t offset = unit * model->unit_bytes;
        const char *fault =
            model_judge(model, unit, model->units[unit].answered, disk->durable + offset);
        if (fault)
            world_fail(frozen->world, "frozen disk %u, byte %" PRIu64 " holds %s", model->disk,
                       offset, fault);
    }
}

static void note_thawed(struct frozen_disk *frozen)
{
    check_unchanged(frozen->world, frozen, disk_of(frozen));
    free(frozen->image);
    frozen->image = NULL;
    model_free(&frozen->model);
    frozen->is_frozen = false;
    frozen->thawed_ns = frozen->world->rig->sim.now_ns;
}

static void changed(void *context, int result)
{
    struct frozen_disk *frozen = context;
    struct world *world = frozen->world;
    const struct sim_disk *disk = disk_of(frozen);
    if (!frozen->is_frozen || (result == 0 && frozen->image))
        world_fail(world, "the freeze of disk %u called back out of turn", frozen->model.disk);
    if (result < 0) {
        note_thawed(frozen);
        return;
    }
    check_complete(frozen);
    frozen->writes = disk->writes;
    frozen->image = must_realloc(NULL, disk->device.size_bytes, 1);
    memcpy(frozen->image, disk->durable, disk->device.size_bytes);
    world_cut(world);
}

static void freeze_named(struct world *world)
{
    for (unsigned i = 0; i < world->scenario->clients; i++) {
        struct frozen_disk *frozen = &world->frozen[i];
        if (!frozen->is_named)
            continue;
        frozen->world = world;
        frozen->model = model_copy(&world->models[i]);
        frozen->is_frozen = true;
        frozen->instant_ns = world->rig->sim.now_ns;
        client_freeze(world->rig->clients[i], random_below(&world->random, 8), changed, frozen);
    }
    world->backup = BACKUP_COPYING;
}

/* Now and then without a drain, so that dirty blocks meet the freeze. */
static void begin(struct world *world, unsigned client)
{
    bool names_all = random_below(&world->random, 2), drains = random_below(&world->random, 3);
    for (unsigned i = 0; i < world->scenario->clients; i++) {
        world->frozen[i].is_named = names_all || i == client;
        if (world->frozen[i].is_named && drains) {
            client_prepare_freeze(world->rig->clients[i]);
            events_begin_drain(world, i);
        }
    }
    world->backup = BACKUP_DRAINING;
}

void freezes_end(struct world *world)
{
    for (unsigned i = 0; i < world->scenario->clients && world->backup != BACKUP_NONE; i++) {
        if (world->frozen[i].is_frozen)
            note_thawed(&world->frozen[i]);
        client_thaw(world->rig->clients[i]);
    }
    world->backup = BACKUP_NONE;
}

void freezes_toggle(struct world *world, unsigned client)
{
    if (world->backup == BACKUP_NONE)
        begin(world, client);
    else if (random_below(&world->random, 2))
        freezes_end(world);
}

void freezes_advance(struct world *world)
{
    if (world->backup != BACKUP_DRAINING)
        return;
    for (unsigned i = 0; i < world->scenario->clients; i++)
        if (world->frozen[i].is_named && !world->drains[i].done)
            return;
    freeze_named(world);
}

void freezes_check_crash(const struct world *before, const struct world *after)
{
    bool is_any_still = false;
    for (unsigned i = 0; i < before->scenario->clients; i++) {
        check_unchanged(after, &before->frozen[i], after->rig->disks[i]);
        is_any_still |= before->frozen[i].image != NULL;
    }
    after->tally->while_frozen += is_any_still;
}

uint64_t freezes_excuse_until(const struct world *world, unsigned client, uint64_t submitted_ns)
{
    const struct frozen_disk *frozen = &world->frozen[client];
    if (!frozen->is_frozen && frozen->thawed_ns <= submitted_ns)
        return submitted_ns;
    return max_u64(submitted_ns, frozen->instant_ns) + FREEZE_PATIENCE_NS;
}
