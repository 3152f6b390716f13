/* A client's mapped slots, on four lists that each run from the coldest to the hottest. */
#pragma once

#include "engine/map/pool.h"

enum queue_kind {
    QUEUE_PROBATION, /* these two are ordered by the eviction policy */
    QUEUE_MAIN,
    QUEUE_EVICTION_PENDING, /* chosen for eviction, but not written back yet */
    QUEUE_EVICTION_READY,   /* chosen and then written back, so the first to go */
    QUEUE_COUNT,
};

_Static_assert(QUEUE_COUNT <= 1U << SLOT_QUEUE_BITS, "a slot can name any queue");

struct queue {
    slot_id coldest, hottest;
    slot_id unvisited; /* the walk has yet to see this one, and all that are hotter */
    uint64_t count;
};

struct queues {
    const struct slot_table *slots;
    struct queue of[QUEUE_COUNT];
};

/* Each puts the slot at the hot end. */
void queue_push(struct queues *queues, enum queue_kind kind, slot_id id);
void queue_move(struct queues *queues, enum queue_kind kind, slot_id id);
/* At the cold end, where a walk that has begun does not see it. */
void queue_push_cold(struct queues *queues, enum queue_kind kind, slot_id id);
void queue_remove(struct queues *queues, slot_id id);
/* The new slot takes the place of the old one, and its history of uses. */
void queue_replace(struct queues *queues, slot_id old, slot_id id);

/*
 * A walk over all the slots, which may be spread over many turns. A slot that moves meanwhile lands
 * at a hot end, so it may be seen twice but is never missed. The last step gives 0.
 */
void queues_begin_walk(struct queues *queues);
slot_id queues_walk(struct queues *queues);
