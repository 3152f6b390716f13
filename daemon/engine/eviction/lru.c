/* LRU and FIFO: one queue, which a use reorders or not. */
#include "engine/eviction/policy.h"

static void insert(struct evictor *evictor, slot_id id)
{
    queue_push(&evictor->map->queues, QUEUE_MAIN, id);
}

static void promote(struct evictor *evictor, slot_id id)
{
    slot_of(evictor->map, id)->last_use = evictor->clock->now;
    slot_of(evictor->map, id)->uses = 1;
    queue_move(&evictor->map->queues, QUEUE_MAIN, id);
}

static void ignore(struct evictor *evictor, slot_id id)
{
    (void)evictor;
    (void)id;
}

static slot_id victim(struct evictor *evictor)
{
    const struct queue *queues = evictor->map->queues.of;
    return queues[queues[QUEUE_PROBATION].count ? QUEUE_PROBATION : QUEUE_MAIN].coldest;
}

const struct eviction_policy eviction_lru = {insert, promote, victim};
const struct eviction_policy eviction_fifo = {insert, ignore, victim};
