#include "engine/eviction/eviction.h"

#include "engine/eviction/policy.h"

#define SPARED_PER_EVICTION 32U
/* Dirty blocks that one search may set aside. */
#define PENDING_MAX 1024U
/* The clock ticks this often while the cache fills once, so its 16 bits span 64 fillings. */
#define TICKS_PER_FILLING 1024

void eviction_choose(struct evictor *evictor, enum eviction eviction)
{
    static const struct eviction_policy *const policies[EVICTION_COUNT] = {
        [EVICTION_AUTO] = &eviction_lru,  [EVICTION_LRU] = &eviction_lru,
        [EVICTION_FIFO] = &eviction_fifo, [EVICTION_ARC] = &eviction_arc,
        [EVICTION_CAR] = &eviction_car,   [EVICTION_S3FIFO] = &eviction_s3fifo,
    };
    if (evictor->policy == policies[eviction])
        return;
    evictor->policy = policies[eviction];
    evictor->probation_target = 0;
    ghosts_clear(&evictor->ghosts[0]);
    ghosts_clear(&evictor->ghosts[1]);
    seen_fit(&evictor->evicted, 0);
}

void eviction_init(struct evictor *evictor, struct block_map *map, struct eviction_clock *clock)
{
    *evictor = (struct evictor){.map = map, .clock = clock, .policy = &eviction_lru};
}

/* LRU remembers nothing. */
void eviction_destroy(struct evictor *evictor)
{
    eviction_choose(evictor, EVICTION_LRU);
}

void eviction_insert(struct evictor *evictor, slot_id id)
{
    struct eviction_clock *clock = evictor->clock;
    if (++clock->inserts_this_tick > evictor->map->shared->slots.capacity / TICKS_PER_FILLING) {
        clock->inserts_this_tick = 0;
        clock->now++;
    }
    slot_of(evictor->map, id)->last_use = clock->now;
    slot_of(evictor->map, id)->uses = 0;
    evictor->policy->insert(evictor, id);
}

void eviction_restore(struct evictor *evictor, slot_id id, bool is_cold)
{
    slot_of(evictor->map, id)->last_use =
        (uint16_t)(evictor->clock->now - (is_cold ? TICKS_PER_FILLING : 0));
    queue_push_cold(&evictor->map->queues, is_cold ? QUEUE_EVICTION_READY : QUEUE_MAIN, id);
}

bool eviction_is_cold(const struct eviction_clock *clock, const struct slot *slot)
{
    return (uint16_t)(clock->now - slot->last_use) > TICKS_PER_FILLING / 2 && !slot->uses;
}

void eviction_touch(struct evictor *evictor, slot_id id)
{
    if (slot_of(evictor->map, id)->queue >= QUEUE_EVICTION_PENDING) {
        queue_remove(&evictor->map->queues, id);
        eviction_insert(evictor, id);
    } else {
        evictor->policy->touch(evictor, id);
    }
}

bool eviction_evict_one(struct evictor *evictor, bool *has_deferred)
{
    const struct queue *queues = evictor->map->queues.of;
    slot_id victim = queues[QUEUE_EVICTION_READY].coldest;
    evictor->spared -= (unsigned)min_u64(evictor->spared, SPARED_PER_EVICTION);
    for (unsigned steps = 0; !victim && steps < PENDING_MAX &&
                             (queues[QUEUE_PROBATION].count || queues[QUEUE_MAIN].count);
         steps++) {
        victim = evictor->policy->victim(evictor);
        if (slot_of(evictor->map, victim)->journalled) {
            queue_move(&evictor->map->queues, QUEUE_EVICTION_PENDING, victim);
            *has_deferred = true;
            victim = 0;
        }
    }
    if (!victim)
        return false;
    map_remove(evictor->map, victim);
    return true;
}

bool eviction_next_is_reused(const struct evictor *evictor)
{
    const struct queue *queues = evictor->map->queues.of;
    slot_id next = queues[QUEUE_MAIN].coldest;
    return evictor->policy == &eviction_lru && !queues[QUEUE_EVICTION_READY].count &&
           !queues[QUEUE_PROBATION].count && next && slot_of(evictor->map, next)->uses;
}

/* -1 if the queue is empty. */
static int age_of(const struct evictor *evictor, unsigned kind)
{
    slot_id id = evictor->map->queues.of[kind].coldest;
    return id ? (uint16_t)(evictor->clock->now - slot_of(evictor->map, id)->last_use) : -1;
}

static int older(int age, int other)
{
    return age > other ? age : other;
}

/*
 * A policy that evicts from probation keeps its main blocks however old they are. If their age
 * counted in full, its client would lose every new block to the neighbours. So it counts only as
 * far as the client's new blocks would last if they had all of its space.
 */
int eviction_coldest_age(const struct evictor *evictor)
{
    const struct queue *queues = evictor->map->queues.of;
    int probation = age_of(evictor, QUEUE_PROBATION), rest = age_of(evictor, QUEUE_MAIN);
    if (probation >= 0 && rest > probation)
        rest = (int)min_u64((uint64_t)rest, (uint64_t)(probation + 1) * evictor->map->used /
                                                queues[QUEUE_PROBATION].count);
    return older(older(probation, rest), age_of(evictor, QUEUE_EVICTION_READY));
}
