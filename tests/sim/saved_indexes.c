/* What the sweep does to the saved indexes, and what it counts of them. */
#include "common/random.h"
#include "engine/core/client.h"
#include "engine/durability/journal.h"
#include "engine/saved/writer.h"
#include "world.h"

#define SLOW_READ_FACTOR 400U

void saved_indexes_prepare(struct world *world)
{
    struct rig *rig = world->rig;
    rig->params.never_awaits_index =
        world->scenario->has_large_index || random_below(&world->random, 4) == 0;
    for (unsigned i = 0; i < rig->shape.caches; i++)
        rig->caches[i]->index_read_ns =
            rig->params.never_awaits_index ? rig->caches[i]->latency_ns * SLOW_READ_FACTOR : 0;
}

void saved_indexes_await_load(struct world *world)
{
    while (world->rig->engine->map.slots.is_loading)
        world_turn(world);
}

void saved_indexes_rot(struct world *world)
{
    const struct engine *engine = world->rig->engine;
    const struct member *member =
        &engine->info->members[random_below(&world->random, world->rig->shape.caches)];
    const struct index_extent *extent = &member->note.index;
    if (!member->device || extent->pages == 0)
        return;
    uint64_t position = extent->end - 1 - random_below(&world->random, min_u64(extent->pages, 2));
    sim_disk_rot(
        CONTAINER_OF(member->device, struct sim_disk, device),
        index_page_offset(engine, member, position) + random_below(&world->random, PAGE_BYTES), 1);
    world->has_rot = true;
}

/* The daemon's verdict does the same: it distrusts a changed disk until the new record stands. */
void saved_indexes_note_crash(struct world *before, struct world *after)
{
    struct rig *rig = before->rig;
    before->tally->while_loading += rig->engine && rig->engine->map.slots.is_loading;
    for (unsigned i = 0; i < before->scenario->clients; i++) {
        const struct client *client = rig->engine ? rig->clients[i] : NULL;
        bool is_recorded = client && journal_allows_io(client) && !before->ssd_failed;
        after->rig->is_disk_changed[i] = rig->is_disk_changed[i] && !is_recorded;
    }
}

void saved_indexes_count_recovered(struct world *world)
{
    struct engine_status cache;
    engine_status(world->rig->engine, &cache);
    for (unsigned i = 0; i < world->scenario->clients && !cache.was_stopped_cleanly; i++) {
        struct client_status status = rig_status(world->rig, i);
        world->tally->kept_after_crash +=
            (status.used_bytes - status.dirty_bytes) / cache.block_bytes;
        world->tally->reloaded_after_crash += status.warming_bytes / cache.block_bytes;
    }
}
