/* Cache devices that grow and shrink while the guests work. */
#include "common/random.h"
#include "engine/core/client.h"
#include "engine/map/shrink.h"
#include "store/private.h"
#include "world.h"

#define HOLD_NS (50 * NS_PER_MS)
#define SLOTS_MIN 6U
#define BURSTS_MAX 20U /* of requests during one resize */
#define JOURNAL_BYTES_MAX (2 * JOURNAL_BYTES_MIN)

static const struct member *member_on(const struct world *world, const struct sim_disk *ssd)
{
    const struct member *members = world->rig->engine->info->members;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        if (members[i].device == &ssd->device)
            return &members[i];
    return NULL;
}

/* The journal area that a format would give is set here, as real ones need far larger devices. */
static uint64_t choose_size(struct world *world, const struct member *member)
{
    struct rig *rig = world->rig;
    const struct geometry *old = &member->geometry;
    uint32_t block_bytes = world->scenario->block_bytes;
    uint32_t used = rig->engine->map.slots.pools[member - rig->engine->info->members].fresh;
    bool cuts_into_blocks = used > 2 * SLOTS_MIN && random_below(&world->random, 2);
    uint64_t *journal_bytes = &rig->engine->store->params.journal_bytes;
    uint64_t slots = SLOTS_MIN + random_below(&world->random,
                                              cuts_into_blocks ? used / 2 : 2 * rig->shape.slots);
    uint64_t room = slots * block_bytes + index_bytes_for(slots, block_bytes);
    *journal_bytes = old->data_offset - JOURNAL_OFFSET;
    if (cuts_into_blocks)
        return old->data_offset + room;
    /* A size that cuts through a journal area that has moved, and leaves room for one before it. */
    if (old->journal_offset > old->data_offset + 2 * old->journal_bytes &&
        random_below(&world->random, 2)) {
        *journal_bytes = old->journal_bytes;
        return old->journal_offset + round_down(old->journal_bytes / 2, block_bytes);
    }
    if (random_below(&world->random, 2) || old->journal_bytes > JOURNAL_BYTES_MAX / 4 * 3)
        return old->data_offset + room +
               (random_below(&world->random, 2) ? old->journal_offset : 0);
    *journal_bytes = round_up(old->journal_bytes / 3 * 4, PAGE_BYTES);
    if (rig->rescue && rig->rescue->device.size_bytes < JOURNAL_OFFSET + JOURNAL_BYTES_MAX)
        sim_disk_grow(rig->rescue, JOURNAL_OFFSET + JOURNAL_BYTES_MAX);
    return geometry_device_bytes(old, block_bytes) + *journal_bytes + room;
}

/* The first client's whole blocks. A plan may drop blocks by itself, so then none is promised. */
static struct warm_set list_cached(const struct world *world)
{
    const struct client *client = world->rig->clients[0];
    uint64_t blocks = world_disk_bytes(world, 0) / world->scenario->block_bytes;
    struct warm_set set = {.blocks = must_calloc(blocks, sizeof(*set.blocks))};
    for (uint64_t block = 0; block < blocks && !(world->scenario->events & EVENT_PLAN); block++)
        if (valid_of(&client->map, map_find(&client->map, block)) == client->engine->whole_block &&
            !checks_was_overwritten(client, block))
            set.blocks[set.count++].block = block;
    return set;
}

static void note_outcome(struct world *world, const struct geometry *old,
                         const struct geometry *new)
{
    struct tally *tally = world->tally;
    tally->devices_grown += new->slots > old->slots;
    tally->devices_shrunk += new->slots < old->slots;
    tally->journals_moved += new->journal_offset > old->journal_offset;
    tally->journals_moved_down += new->journal_offset &&new->journal_offset < old->journal_offset;
    tally->journals_moved_back += !new->journal_offset && old->journal_offset;
}

/*
 * Another device holds up the log while the guests zero their disks. So the records that empty the
 * end of the shrinking one are not even written, and the other device's log still needs that end.
 * The limit is set ahead, as if the shrink's pass had not come to those blocks yet.
 */
static struct sim_disk *hold_up_emptying(struct world *world, const struct sim_disk *shrinking,
                                         uint64_t size_bytes)
{
    struct engine *engine = world->rig->engine;
    unsigned member = (unsigned)(member_on(world, shrinking) - engine->info->members);
    struct geometry planned;
    INVARIANT(store_plan_resize(engine->store, member, size_bytes, &planned) == 0);
    struct sim_disk *other = world->rig->caches[world->rig->caches[0] == shrinking];
    guests_work_alone(world, world->scenario->clients - 1, BURSTS_MAX);
    guests_settle(world);
    store_request_commit(engine->store);
    rig_pass_time(world->rig, HOLD_NS);
    slots_set_limit(&engine->map.slots, member, planned.slots);
    sim_disk_set_hung(other, true);
    for (unsigned i = 0; i < world->scenario->clients; i++) {
        guests_begin_zeroing(world, i);
        rig_pass_time(world->rig, HOLD_NS);
    }
    return other;
}

static void resize(struct world *world)
{
    struct rig *rig = world->rig;
    struct sim_disk *ssd = rig->caches[random_below(&world->random, rig->shape.caches)];
    const struct member *member = member_on(world, ssd);
    if (!member)
        return;
    struct geometry old = member->geometry;
    uint64_t size_bytes = choose_size(world, member);
    if (engine_check_resize(rig->engine, &ssd->device, size_bytes) < 0)
        return;
    uint64_t old_bytes = geometry_device_bytes(&old, world->scenario->block_bytes);
    bool grows = size_bytes > old_bytes;
    bool is_quiet = random_below(&world->random, 3) == 0;
    struct warm_set warm = {0};
    if (is_quiet) {
        guests_settle(world);
        rig_pass_time(rig, NS_PER_S);
        warm = list_cached(world);
    }
    if (size_bytes > ssd->device.size_bytes)
        sim_disk_grow(ssd, size_bytes);
    world->is_resizing = true;
    world_cut(world);

    struct outcome outcome = {0};
    uint64_t written_bytes = rig->engine->data_write_bytes;
    bool is_held_up = world->scenario->damage == DAMAGE_MISSING && size_bytes < old_bytes &&
                      !is_quiet && !world->crashes;
    struct sim_disk *hung = is_held_up ? hold_up_emptying(world, ssd, size_bytes) : NULL;
    engine_resize_device(rig->engine, &ssd->device, size_bytes, outcome_set, &outcome);
    if (hung) {
        rig_pass_time(rig, HOLD_NS);
        sim_disk_set_hung(hung, false);
    }
    bool moves_journal = rig->engine->store->params.journal_bytes > old.journal_bytes;
    if (hung || (world->scenario->damage == DAMAGE_JOURNAL && moves_journal && !world->crashes)) {
        /* The moment between the two devices' superblocks is too short to leave to chance. */
        uint64_t cut_one_in = world->cut_one_in;
        world->cut_one_in = cut_one_in != 0;
        rig_wait(rig, &outcome);
        world->cut_one_in = cut_one_in;
    }
    for (unsigned i = 0; i < BURSTS_MAX && !is_quiet && !outcome.done; i++)
        guests_work_alone(world, i % world->scenario->clients, 3);
    if (events_succeeded(world, rig_wait(rig, &outcome), "a resize")) {
        sim_disk_cut(ssd, size_bytes);
        note_outcome(world, &old, &member->geometry);
    }
    world_cut(world);
    world->is_resizing = false;
    if (is_quiet && !grows)
        world->tally->blocks_moved +=
            (rig->engine->data_write_bytes - written_bytes) / world->scenario->block_bytes;
    warm.count = grows ? warm.count : 0;
    world->tally->warm_after_resize += checks_warm(world, 0, warm);
}

void resizes_cycle(struct world *world)
{
    uint64_t *journal_bytes = &world->rig->engine->store->params.journal_bytes;
    uint64_t usual_bytes = *journal_bytes;
    resize(world);
    *journal_bytes = usual_bytes;
}
