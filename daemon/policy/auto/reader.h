/*
 * A model of the read buffer, which says what one option of read-ahead would have cost. It reads
 * ahead by the engine's own rules, and charges the disk only for what the buffer does not hold. The
 * guest waits for its misses, and for the part of a read-ahead that is still in their way. A region
 * is forgotten once a buffer's worth of newer data has arrived.
 */
#pragma once

#include "policy/auto/cost.h"

#define READER_REGIONS 512U

/* Starts zeroed. */
struct reader {
    struct reader_region {
        uint64_t units; /* a bit for each unit that the buffer holds */
        uint32_t number, arrival;
    } regions[READER_REGIONS];
    uint32_t arrivals; /* in units */
    uint64_t head;     /* in units */
    struct {
        struct disk_work work;
        uint64_t first, end, done_ns;
    } last; /* the read-ahead that may still be running */
};

/* Gives the cost of a read that the cache does not hold. */
struct cost reader_miss(struct reader *reader, const struct io_policy *io_policy,
                        struct disk_speed speed, const struct sample *sample);
