/*
 * A miniature is a model of a cache that is scaled down by the same factor as the sample of blocks
 * that it sees, so it hits about as often as the full cache would (Waldspurger and others, 2017).
 * It holds no data, only what decides hits, SSD writes and the cleaner's seeks.
 *
 * Under LRU, each use moves a block to the end of the main queue. Under S3-FIFO, a new block enters
 * the small queue, and moves to the main one if it is used twice there or comes back soon after its
 * eviction. The cleaner is modelled as passes that each clean all dirty blocks at once.
 */
#pragma once

#include "policy/auto/cost.h"

/* Numbers the blocks of the sample from 1. */
typedef uint16_t mini_id;

#define MINI_REQUEST_BLOCKS 64U

enum mini_queue {
    MINI_ABSENT,
    MINI_SMALL,
    MINI_MAIN,
    MINI_QUEUES,
};

struct mini_block {
    mini_id older, newer;
    uint16_t seen, ghost, dirty; /* the miniature's counts of that time; 0: never */
    uint8_t queue, uses;
};

struct mini_rules {
    double size; /* in blocks of the sample */
    double dirty_share;
    uint64_t dirty_age_ns;
    uint32_t block_bytes;
    enum eviction eviction;
    struct io_policy io_policy;
};

/* Starts zeroed, with room in `blocks` for every id. */
struct miniature {
    struct mini_block *blocks;
    struct mini_list {
        mini_id oldest, newest;
        unsigned count;
    } queues[MINI_QUEUES];
    uint16_t seen, ghosts, passes;
    unsigned dirty;
    uint64_t pass_ns, evictions;
};

struct mini_request {
    const struct sample *sample;
    mini_id ids[MINI_REQUEST_BLOCKS];
    mini_id before, after; /* its neighbours, if they are in the sample */
    unsigned count;
    struct cost miss; /* if all of a read were missed */
};

struct cost miniature_read(struct miniature *mini, const struct mini_rules *rules,
                           const struct mini_request *request);
/* Gives only what the cleaner will pay for it. */
struct cost miniature_write(struct miniature *mini, const struct mini_rules *rules,
                            const struct mini_request *request);
void miniature_move(struct miniature *mini, mini_id id, enum mini_queue queue);
void miniature_forget(struct miniature *mini, mini_id id);
