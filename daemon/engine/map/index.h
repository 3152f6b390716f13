/*
 * The hash table that finds the slot of a client's block. Its chains run through the slots, so it
 * adds only a bucket for every few of them. Neighbouring blocks share a cache line of buckets.
 */
#pragma once

#include "engine/map/pool.h"

struct index {
    const struct slot_table *slots;
    slot_id *buckets;
    uint64_t bucket_count;
};

void index_init(struct index *index, const struct slot_table *slots);
void index_destroy(struct index *index);
/* Grows it, if the slots have outgrown it. */
void index_fit(struct index *index);

/* 0 if there is none. Of two slots for one block it gives the one that was added last. */
slot_id index_find(const struct index *index, uint16_t client, uint64_t block);
/* The slot's own fields say whose block it holds. */
void index_add(struct index *index, slot_id id);
void index_remove(struct index *index, slot_id id);
/* Adds every mapped slot that is clean. For many that is much faster than one at a time. */
void index_add_all_clean(struct index *index);
