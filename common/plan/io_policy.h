/*
 * An IO policy is the part of a plan that says what stays off the SSD (admission and write-around)
 * and how far a miss reads ahead. The engine and the planner's miniature caches both decide by
 * these functions, so a prediction follows the real rules. All zeroes mean that everything is
 * cached and nothing is read ahead.
 */
#pragma once

#include "common/plan/pattern.h"

#define STREAM_AHEAD_SHARE 4
#define READAHEAD_UNIT_BYTES (16 * KIB)
#define READAHEAD_BYTES_MAX MIB
/* The read buffer, which all clients share, holds blocks that were read but not admitted. */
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
    uint32_t readahead_unit_bytes; /* 0: no read-ahead */
    uint32_t readahead_bytes;      /* the least read-ahead; reads are rounded to whole units */
    uint32_t flood_bytes;  /* from this length on, a stream of reads is never admitted at once */
    uint32_t bridge_bytes; /* the cleaner writes this much clean data to save a seek */
    bool filters_writes; /* a write goes around the cache unless all its blocks were used before */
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

/* Gives the range to read for a miss. A long stream is likely to go on, so it reads further. */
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
