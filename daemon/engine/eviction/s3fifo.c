/* S3-FIFO (Yang and others, 2023): a small queue filters out the blocks that are used once. */
#include "engine/eviction/policy.h"

#define SMALL_SHARE 10
#define USES_MAX 3
#define USES_TO_PROMOTE 2

_Static_assert(USES_MAX < 1U << SLOT_USE_BITS, "a slot can count that many uses");

static void insert(struct evictor *evictor, slot_id id)
{
    bool was_here = seen_take(&evictor->evicted, slot_of(evictor->map, id)->block);
    queue_push(&evictor->map->queues, was_here ? QUEUE_MAIN : QUEUE_PROBATION, id);
}

static void touch(struct evictor *evictor, slot_id id)
{
    struct slot *slot = slot_of(evictor->map, id);
    if (slot->uses < USES_MAX)
        slot->uses++;
}

static slot_id victim(struct evictor *evictor)
{
    const struct queue *small = &evictor->map->queues.of[QUEUE_PROBATION],
                       *large = &evictor->map->queues.of[QUEUE_MAIN];
    for (;;) {
        bool from_small =
            large->count == 0 || small->count >= max_u64(1, evictor->map->used / SMALL_SHARE);
        slot_id id = from_small ? small->coldest : large->coldest;
        struct slot *slot = slot_of(evictor->map, id);
        if (from_small && slot->uses < USES_TO_PROMOTE) {
            seen_fit(&evictor->evicted, evictor->map->used);
            seen_add(&evictor->evicted, slot->block);
            return id;
        }
        if ((!from_small && slot->uses == 0) || !eviction_may_spare(evictor))
            return id;
        slot->uses = from_small ? 0 : slot->uses - 1U;
        slot->last_use = evictor->clock->now;
        queue_move(&evictor->map->queues, QUEUE_MAIN, id);
    }
}

const struct eviction_policy eviction_s3fifo = {insert, touch, victim};
