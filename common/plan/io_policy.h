/*
 * An IO policy is the part of a plan that says what stays off the SSD (admission and write-around)
 * and how far a miss reads ahead. The engine and the planner's miniature caches both decide by
 * these functions, so a prediction follows the real rules. All zeroes mean that everything is
 * cached and nothing is read ahead.
 */
#pragma once

#include "common/plan/pattern.h"

#define STREAM_AHEAD_SHARE 4
#define READAHEAD_BYTES_MAX MIB
/* The read buffer, which all clients share, holds blocks that were read but not admitted. */
#define READ_BUFFER_BYTES (32 * MIB)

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
    uint32_t bypass_bytes;    /* from this length on, a stream of writes goes around the cache */
    bool bypass_is_gentle;    /* but only while the guest waits no longer for that */
    uint32_t readahead_bytes; /* beyond any miss */
    /* Beyond a miss near an earlier read, and also before it if the reads are moving backwards. */
    uint32_t around_bytes;
    uint32_t flood_bytes;  /* a scan longer than this evicts no block that has been used again */
    uint32_t bridge_bytes; /* the cleaner writes this much clean data to save a seek */
    bool keeps_dirty_room; /* others' quotas take as little as possible from the room for a burst */
    bool filters_writes; /* a write goes around the cache unless all its blocks were used before */
};

static inline bool io_policy_admit_at_once(const struct io_policy *io_policy,
                                           struct pattern pattern)
{
    return io_policy->admission == ADMISSION_AT_ONCE ||
           (io_policy->admission == ADMISSION_RANDOM && pattern.run_bytes < STREAM_BYTES_MIN);
}

static inline bool io_policy_is_flood(const struct io_policy *io_policy, struct pattern pattern)
{
    return io_policy->flood_bytes && pattern.scan_bytes > io_policy->flood_bytes;
}

/* A flush after a write-around waits for the disk, so a gentle one spares guests that flush. */
static inline bool io_policy_bypass(const struct io_policy *io_policy, struct pattern pattern)
{
    return io_policy->bypass_bytes && pattern.run_bytes >= io_policy->bypass_bytes &&
           !(io_policy->bypass_is_gentle && pattern.is_flushing);
}

/* How far to read beyond a request of a stream. A long stream is likely to go on. */
static inline uint64_t io_policy_stream_ahead(const struct io_policy *io_policy,
                                              struct pattern pattern, uint32_t length)
{
    uint64_t least = max_u64(io_policy->readahead_bytes, io_policy->around_bytes);
    if (least == 0 || pattern.run_bytes <= length)
        return 0;
    uint64_t ahead = max_u64(pattern.run_bytes / STREAM_AHEAD_SHARE, length);
    return min_u64(max_u64(ahead, least), READAHEAD_BYTES_MAX);
}

/*
 * The next read-ahead begins when less than this is left in front of the stream. It is 0 for a
 * short stream, which may well end before that read-ahead has paid for its seek.
 */
static inline uint64_t stream_lead(struct pattern pattern, uint64_t ahead, uint32_t length)
{
    return pattern.run_bytes < 2 * ahead ? 0 : min_u64(max_u64(ahead / 2, length), ahead);
}

/* The range that is read after a read has missed. It includes that read. */
static inline struct byte_range io_policy_widen(const struct io_policy *io_policy,
                                                struct pattern pattern, struct byte_range read)
{
    uint64_t ahead = io_policy_stream_ahead(io_policy, pattern, (uint32_t)read.length);
    if (ahead == 0)
        ahead = max_u64(io_policy->readahead_bytes, pattern.is_near ? io_policy->around_bytes : 0);
    uint64_t behind = pattern.is_backward ? min_u64(io_policy->around_bytes, read.offset) : 0;
    return (struct byte_range){read.offset - behind, behind + read.length + ahead};
}
