/*
 * Chooses which of a client's blocks goes next. A policy orders the blocks in QUEUE_PROBATION and
 * QUEUE_MAIN, and must cope with whatever another policy left there. A victim that is still
 * journalled cannot go yet, so it waits in QUEUE_EVICTION_PENDING until it is written back.
 */
#pragma once

#include "common/plan/plan.h"
#include "common/seen.h"
#include "engine/eviction/ghosts.h"
#include "engine/map/block_map.h"

/* The time by which the blocks of all clients age. It moves as blocks are cached. */
struct eviction_clock {
    uint16_t now;
    uint64_t inserts_this_tick;
};

struct evictor {
    struct block_map *map;
    struct eviction_clock *clock;
    const struct eviction_policy *policy;
    struct ghosts ghosts[2]; /* ARC's */
    uint64_t probation_target;
    struct seen evicted; /* S3-FIFO's */
    unsigned spared;     /* second chances that evictions have not paid for yet */
};

void eviction_init(struct evictor *evictor, struct block_map *map, struct eviction_clock *clock);
void eviction_destroy(struct evictor *evictor);
void eviction_choose(struct evictor *evictor, enum eviction eviction);
/* For a slot that was just mapped, and is on no queue yet. */
void eviction_insert(struct evictor *evictor, slot_id id);
/* For a block from the saved index. Each is taken for colder than those before it. */
void eviction_restore(struct evictor *evictor, slot_id id, bool is_cold);
/* It was never used again, although half of the cache has been filled anew since it came. */
bool eviction_is_cold(const struct eviction_clock *clock, const struct slot *slot);
void eviction_touch(struct evictor *evictor, slot_id id);
/* False if it found no block that can go. `has_deferred` says if any now waits to be written back.
 */
bool eviction_evict_one(struct evictor *evictor, bool *has_deferred);
/* Under LRU, the block that goes next has had a hit. The other policies resist a scan by design. */
bool eviction_next_is_reused(const struct evictor *evictor);
/* Ticks since the use of the coldest block that could go, or -1 if there is none. */
int eviction_coldest_age(const struct evictor *evictor);
