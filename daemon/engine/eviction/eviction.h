/*
 * Which of a client's blocks goes next. A policy orders them in QUEUE_PROBATION and QUEUE_MAIN,
 * and must cope with whatever another policy left there.
 */
#pragma once

#include "common/plan/plan.h"
#include "common/seen.h"
#include "engine/map/slot.h"

struct queue {
    slot_id coldest, hottest;
    slot_id unpurged; /* a sweep has yet to see this one, and all that are hotter */
    uint64_t count;
};

/* Blocks that were evicted, oldest first. */
struct ghosts {
    void *by_block, *by_age;
    uint64_t count, next_age;
};

struct eviction_state {
    const struct eviction_policy *policy;
    struct queue queues[QUEUE_COUNT];
    struct ghosts ghosts[2]; /* ARC's */
    struct seen evicted;     /* S3-FIFO's */
    uint64_t probation_target;
    unsigned spared; /* second chances that evictions have not paid for yet */
};

struct eviction_policy {
    void (*insert)(struct client *client, slot_id id);
    void (*touch)(struct client *client, slot_id id);
    /* One of its queues is not empty. The caller takes the victim out. */
    slot_id (*victim)(struct client *client);
};

extern const struct eviction_policy eviction_lru, eviction_fifo, eviction_arc, eviction_car,
    eviction_s3fifo;

void eviction_choose(struct client *client, enum eviction eviction);
void eviction_insert(struct client *client, slot_id id);
void eviction_touch(struct client *client, slot_id id);
/* A policy asks before each second chance, so that the loop never stalls on a run of hot blocks. */
bool eviction_may_spare(struct eviction_state *state);
/* False if it found only blocks that have to be written back first. */
bool eviction_evict_one(struct client *client);
/* Ticks since the use of the coldest block that is not parked, or -1 if there is none. */
int eviction_coldest_age(const struct client *client);

void queue_push(struct client *client, enum queue_kind kind, slot_id id);
void queue_remove(struct client *client, slot_id id);
void queue_move(struct client *client, enum queue_kind kind, slot_id id);
void queue_replace(struct client *client, slot_id old, slot_id id);

void ghosts_add(struct ghosts *ghosts, uint64_t block);
bool ghosts_take(struct ghosts *ghosts, uint64_t block);
/* Drops a few of the oldest while there are more than `most`. */
void ghosts_trim(struct ghosts *ghosts, uint64_t most);
void ghosts_clear(struct ghosts *ghosts);
