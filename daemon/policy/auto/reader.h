/*
 * A model of the read buffer, which says what one option of read-ahead would have cost. It widens
 * each miss by the engine's own rule, and charges the disk only for the part that the buffer does
 * not hold. A region is forgotten once a buffer's worth of newer data has arrived.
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
    uint64_t head;
};

/* Gives the cost of a read that the cache does not hold. */
struct cost reader_miss(struct reader *reader, const struct io_policy *io_policy,
                        const struct sample *sample);
