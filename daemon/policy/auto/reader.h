/* A miniature of the waiting room: what one way to read around misses would have cost. */
#pragma once

#include "policy/auto/cost.h"

#define READER_REGIONS 512U

/* Starts zeroed. */
struct reader {
    struct reader_region {
        uint64_t units; /* a bit for each 64th that is waiting */
        uint32_t number, arrival;
    } regions[READER_REGIONS];
    uint32_t arrivals; /* in units */
    uint64_t head;
};

/* For a read that the cache does not hold. */
struct cost reader_miss(struct reader *reader, const struct io_policy *io_policy,
                        const struct sample *sample);
