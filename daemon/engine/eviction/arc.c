/*
 * ARC (Megiddo and Modha, 2003) and its clock form CAR (Bansal and Modha, 2004). Probation is
 * their T1 and main their T2. The cache size c is what the client holds, as its share moves.
 */
#include "engine/eviction/policy.h"

static void insert(struct evictor *evictor, slot_id id)
{
    struct ghosts *once = &evictor->ghosts[QUEUE_PROBATION], *twice = &evictor->ghosts[QUEUE_MAIN];
    uint64_t block = slot_of(evictor->map, id)->block, size = evictor->map->used;
    enum queue_kind kind = QUEUE_MAIN;
    if (ghosts_take(once, block)) {
        uint64_t step = max_u64(1, twice->count / (once->count + 1));
        evictor->probation_target = min_u64(size, evictor->probation_target + step);
    } else if (ghosts_take(twice, block)) {
        uint64_t step = max_u64(1, once->count / (twice->count + 1));
        evictor->probation_target -= min_u64(step, evictor->probation_target);
    } else {
        kind = QUEUE_PROBATION;
    }
    queue_push(&evictor->map->queues, kind, id);
    ghosts_trim(once, size - evictor->map->queues.of[QUEUE_PROBATION].count);
    ghosts_trim(twice, size - min_u64(size, once->count));
}

static slot_id leave(struct evictor *evictor, enum queue_kind kind)
{
    slot_id id = evictor->map->queues.of[kind].coldest;
    ghosts_add(&evictor->ghosts[kind], slot_of(evictor->map, id)->block);
    return id;
}

static enum queue_kind queue_to_shrink(const struct evictor *evictor, uint64_t threshold)
{
    bool probation_is_long = evictor->map->queues.of[QUEUE_PROBATION].count >= threshold;
    return probation_is_long || evictor->map->queues.of[QUEUE_MAIN].count == 0 ? QUEUE_PROBATION
                                                                               : QUEUE_MAIN;
}

static slot_id arc_victim(struct evictor *evictor)
{
    return leave(evictor, queue_to_shrink(evictor, evictor->probation_target + 1));
}

static void arc_touch(struct evictor *evictor, slot_id id)
{
    slot_of(evictor->map, id)->last_use = evictor->clock->now;
    queue_move(&evictor->map->queues, QUEUE_MAIN, id);
}

static slot_id car_victim(struct evictor *evictor)
{
    for (;;) {
        enum queue_kind kind = queue_to_shrink(evictor, max_u64(1, evictor->probation_target));
        slot_id id = evictor->map->queues.of[kind].coldest;
        if (slot_of(evictor->map, id)->uses == 0 || !eviction_may_spare(evictor))
            return leave(evictor, kind);
        slot_of(evictor->map, id)->uses = 0;
        arc_touch(evictor, id);
    }
}

static void car_touch(struct evictor *evictor, slot_id id)
{
    slot_of(evictor->map, id)->uses = 1;
}

const struct eviction_policy eviction_arc = {insert, arc_touch, arc_victim};
const struct eviction_policy eviction_car = {insert, car_touch, car_victim};
