/* A histogram of times whose buckets are 1% apart, from which percentiles are read. */
#pragma once

#include <math.h>

#include "common/util.h"

#define LATENCY_STEP 1.01
#define LATENCY_BUCKETS 3000U

struct latencies {
    uint64_t count, bytes, buckets[LATENCY_BUCKETS];
};

static inline void latencies_add(struct latencies *latencies, uint64_t time_ns, uint64_t bytes)
{
    double bucket = log((double)(time_ns + 1)) / log(LATENCY_STEP);
    latencies->buckets[min_u64((uint64_t)bucket, LATENCY_BUCKETS - 1)]++;
    latencies->count++;
    latencies->bytes += bytes;
}

static inline void latencies_merge(struct latencies *sum, const struct latencies *part)
{
    for (size_t i = 0; i < LATENCY_BUCKETS; i++)
        sum->buckets[i] += part->buckets[i];
    sum->count += part->count;
    sum->bytes += part->bytes;
}

/* The time that this share of them did not exceed; 0 if there are none. */
static inline double latencies_ns_at(const struct latencies *latencies, double share)
{
    size_t bucket = 0;
    for (uint64_t seen = 0; (double)seen < share * (double)latencies->count;)
        seen += latencies->buckets[bucket++];
    return latencies->count ? pow(LATENCY_STEP, (double)bucket) : 0;
}
