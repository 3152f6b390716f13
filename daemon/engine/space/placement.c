#include "engine/space/placement.h"

#include <stdlib.h>

#include "common/memory.h"
#include "common/random.h"
#include "engine/schedule/port.h"
#include "engine/space/bursts.h"

struct placement {
    struct burst_predictor bursts;
    uint64_t random;
    unsigned last;
};

struct placement *placement_new(void)
{
    return must_calloc(1, sizeof(struct placement));
}

void placement_free(struct placement *placement)
{
    free(placement);
}

unsigned placement_burst_candidates(unsigned devices)
{
    return (devices + 1) / 2;
}

/* When a new request would be done, so that a slow device counts as loaded sooner. */
static double load_of(const struct engine *engine, unsigned member)
{
    const struct io_queue *queue = &engine->queues->ssds[member];
    return (double)(queue->in_flight_units + queue->waiting_units + 1) * io_queue_unit_ns(queue);
}

static bool goes_before(const struct engine *engine, unsigned one, unsigned other)
{
    double load = load_of(engine, one), other_load = load_of(engine, other);
    return load < other_load ||
           (load == other_load &&
            slots_free_in(&engine->map.slots, one) > slots_free_in(&engine->map.slots, other));
}

static unsigned rank_with_room(const struct engine *engine, unsigned blocks, unsigned *ranked)
{
    unsigned count = 0;
    for (unsigned member = 0; member < engine->map.slots.pool_count; member++) {
        if (slots_free_in(&engine->map.slots, member) < blocks)
            continue;
        unsigned place = count++;
        for (; place > 0 && goes_before(engine, member, ranked[place - 1]); place--)
            ranked[place] = ranked[place - 1];
        ranked[place] = member;
    }
    return count;
}

/* A device that has room for all the blocks, if any has. */
static unsigned placement_choose(struct engine *engine, unsigned blocks)
{
    struct placement *placement = engine->placement;
    unsigned ranked[CACHE_DEVICES_MAX];
    if (engine->map.slots.pool_count <= 1)
        return 0;
    unsigned count = rank_with_room(engine, blocks, ranked);
    if (count == 0) {
        blocks = 1;
        count = rank_with_room(engine, blocks, ranked);
    }
    INVARIANT(count > 0);
    if (engine->params.settings.placement == PLACEMENT_ROUND_ROBIN) {
        do
            placement->last = (placement->last + 1) % engine->map.slots.pool_count;
        while (slots_free_in(&engine->map.slots, placement->last) < blocks);
        return placement->last;
    }
    bool spreads = engine->params.settings.placement == PLACEMENT_ARA &&
                   bursts_note_arrival(&placement->bursts, loop_now(engine->loop));
    return ranked[spreads ? random_below(&placement->random, placement_burst_candidates(count))
                          : 0];
}

/*
 * Writes that are in flight together can share a request if their slots are neighbours. But while
 * commits are frequent, a slot that was used before is worth more, as its sync is cheaper.
 */
static bool needs_no_neighbours(const struct engine *engine, unsigned member, unsigned count)
{
    return count == 1 &&
           (engine->queues->ssds[member].guest_requests == 0 || store_commits_often(engine->store));
}

static void insert_in_order(slot_id *ids, unsigned count, slot_id id)
{
    for (; count > 0 && ids[count - 1] > id; count--)
        ids[count] = ids[count - 1];
    ids[count] = id;
}

void placement_take_from(struct engine *engine, unsigned member, slot_id *ids, unsigned count)
{
    for (unsigned taken = 0; taken < count; taken++)
        insert_in_order(
            ids, taken,
            slots_take(&engine->map.slots, member, needs_no_neighbours(engine, member, count)));
}

/*
 * The roomiest device is always one of the two, or unequal ones could not all be filled. A block
 * stays on the device of its original once it is clean, so that is the one with far more room.
 * Between equals the address decides, which spreads the reads and keeps neighbours together.
 */
struct member_pair placement_choose_pair(const struct engine *engine, uint64_t block,
                                         unsigned count)
{
    const struct slot_table *slots = &engine->map.slots;
    unsigned ranked[CACHE_DEVICES_MAX], devices = rank_with_room(engine, count, ranked);
    INVARIANT(devices >= 2);
    unsigned roomiest = ranked[0];
    for (unsigned i = 1; i < devices; i++)
        if (slots_free_in(slots, ranked[i]) > slots_free_in(slots, roomiest))
            roomiest = ranked[i];
    unsigned other = ranked[ranked[0] == roomiest];
    bool is_odd = block * engine->block_bytes / BIN_BYTES % 2;
    if (slots_free_in(slots, roomiest) / 2 > slots_free_in(slots, other) ||
        is_odd == (roomiest > other))
        return (struct member_pair){roomiest, other};
    return (struct member_pair){other, roomiest};
}

void placement_take(struct engine *engine, slot_id *ids, unsigned count)
{
    unsigned member = placement_choose(engine, count);
    for (unsigned taken = 0; taken < count; taken++) {
        if (slots_free_in(&engine->map.slots, member) == 0)
            member = placement_choose(engine, count - taken);
        slot_id id =
            slots_take(&engine->map.slots, member, needs_no_neighbours(engine, member, count));
        insert_in_order(ids, taken, id);
    }
}
