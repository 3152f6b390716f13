/*
 * What a plan keeps off the SSD, and what it reads beyond a miss. The engine and the planner's
 * miniature caches both decide by these rules. All zeroes are the textbook behaviour.
 */
#pragma once

#include "common/plan/pattern.h"

#define STREAM_AHEAD_SHARE 4
#define READAHEAD_UNIT_BYTES (16 * KIB)
#define READAHEAD_BYTES_MAX MIB
/* For all clients together: blocks that were read, but have not earned the SSD. */
#define READ_BUFFER_BYTES (16 * MIB)

/* When a block that was read from the backing disk goes to the SSD. */
enum admission {
    ADMISSION_AT_ONCE,
    ADMISSION_RANDOM, /* at once, but a stream's blocks at their second use */
    ADMISSION_SECOND_USE,
    ADMISSION_NEVER,
    ADMISSION_COUNT,
};

extern const char *const admission_names[ADMISSION_COUNT];

struct io_policy {
    enum admission admission;
    uint32_t bypass_bytes; /* from this length on, a stream of writes goes around the cache */
    uint32_t readahead_unit_bytes,
        readahead_bytes;   /* a miss reads so far ahead, in multiples of the first */
    uint32_t flood_bytes;  /* from this length on, a stream of reads is never admitted at once */
    uint32_t bridge_bytes; /* the cleaner writes this much clean data to save a seek */
};

static inline bool io_policy_admit_at_once(const struct io_policy *io_policy,
                                           struct pattern pattern)
{
    if (io_policy->flood_bytes && pattern.run_bytes > io_policy->flood_bytes)
        return false;
    return io_policy->admission == ADMISSION_AT_ONCE ||
           (io_policy->admission == ADMISSION_RANDOM && pattern.run_bytes < STREAM_BYTES_MIN);
}

static inline bool io_policy_bypass(const struct io_policy *io_policy, struct pattern pattern)
{
    return io_policy->bypass_bytes && pattern.run_bytes >= io_policy->bypass_bytes;
}

/* What to read for a miss. A long stream is likely to go on, whatever the client's other reads do.
 */
static inline struct byte_range io_policy_widen(const struct io_policy *io_policy,
                                                struct pattern pattern, struct byte_range miss)
{
    if (io_policy->readahead_unit_bytes == 0)
        return miss;
    uint64_t ahead = min_u64(pattern.run_bytes / STREAM_AHEAD_SHARE, READAHEAD_BYTES_MAX);
    ahead = ahead > io_policy->readahead_unit_bytes + io_policy->readahead_bytes
                ? ahead
                : io_policy->readahead_bytes;
    uint64_t start = round_down(miss.offset, io_policy->readahead_unit_bytes);
    return (struct byte_range){
        start,
        round_up(miss.offset + miss.length + ahead, io_policy->readahead_unit_bytes) - start};
}
