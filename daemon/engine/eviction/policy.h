/* What an eviction policy has to provide, and what it may use. */
#pragma once

#include "engine/eviction/eviction.h"

#define SPARED_MAX 16384U

struct eviction_policy {
    void (*insert)(struct evictor *evictor, slot_id id);
    void (*touch)(struct evictor *evictor, slot_id id);
    /* One of its queues is not empty. The caller takes the victim out. */
    slot_id (*victim)(struct evictor *evictor);
};

extern const struct eviction_policy eviction_lru, eviction_fifo, eviction_arc, eviction_car,
    eviction_s3fifo;

/* A policy asks before each second chance, so that the loop never stalls on a run of hot blocks. */
static inline bool eviction_may_spare(struct evictor *evictor)
{
    bool may = evictor->spared < SPARED_MAX;
    evictor->spared += may;
    return may;
}
