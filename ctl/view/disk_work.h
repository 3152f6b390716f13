/* Estimates how much work each client's disk would have with caches of other sizes. */
#pragma once

#include "common/json.h"

enum cache_scale {
    SCALE_HALF,
    SCALE_NOW,
    SCALE_TWICE,
    SCALE_FOUR,
    SCALE_EIGHT,
    SCALES,
};

/* As shares of the work that it would have with no cache. */
struct work_shares {
    double at[SCALES];
};

static inline uint64_t scaled_bytes(uint64_t bytes, enum cache_scale scale)
{
    return bytes / 2 << scale;
}

/* The bytes that it has read and written, of which older ones count less. */
double traffic_of(const json_t *client);
/* Gives one for each of the "clients", under the "partitioner". The caller frees them. */
struct work_shares *estimate_disk_work(const json_t *whole, uint64_t cache_bytes);
