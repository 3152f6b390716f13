/*
 * The hash table that finds the slot of a client's block. Its chains run through the slots, so it
 * adds only a bucket for every few of them. Neighbouring blocks share a cache line of buckets.
 *
 * When the cache changes size, the chains move to a new table a few at a time. The buckets are in
 * the order of the hashes, so one cursor tells which of the two tables has a block.
 */
#pragma once

#include "engine/map/pool.h"

/* The most buckets and slots that one step of a move visits. */
#define INDEX_STEP_WORK 1024U

struct bucket_table {
    struct stretchy memory;
    uint64_t count;
};

struct index {
    const struct slot_table *slots;
    struct bucket_table buckets;
    struct bucket_table next; /* empty except during a move */
    uint64_t touched_bytes;   /* of the next table */
    uint64_t moved;           /* the buckets before this one are in the next table */
    struct task task;
    struct loop *loop;
};

void index_init(struct index *index, const struct slot_table *slots);
void index_destroy(struct index *index);
/* If the number of slots has changed much, it moves to a table that suits it, in the background. */
void index_fit(struct index *index, struct loop *loop);

/* 0 if there is none. Of two slots for one block it gives the one that was added last. */
slot_id index_find(const struct index *index, uint16_t client, uint64_t block);
/* Has the processor fetch what a lookup of that block will need first. */
void index_prefetch(const struct index *index, uint16_t client, uint64_t block);
/* The slot's own fields say whose block it holds. */
void index_add(struct index *index, slot_id id);
void index_remove(struct index *index, slot_id id);
/* Adds every mapped slot that is clean. For many that is much faster than one at a time. */
void index_add_all_clean(struct index *index);
