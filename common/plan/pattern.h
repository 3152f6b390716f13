/*
 * Finds the sequential streams among a client's requests. It remembers where the latest streams of
 * reads and of writes end. A request that starts at such an end continues that stream, and any
 * other begins a new one in place of the least recent. Queued requests can overtake each other, so
 * a proven stream also accepts one that comes a little early, and later the ones that it skipped.
 *
 * A backup reads several streams at once, or one after another. So the streams of reads are also
 * counted together, as one scan, which grows with each miss and shrinks with each hit.
 */
#pragma once

#include "common/util.h"

#define PATTERN_STREAMS 16U
#define STREAM_BYTES_MIN (32 * KIB)

struct pattern {
    uint32_t run_bytes;  /* of the request's stream so far */
    uint32_t scan_bytes; /* 0 unless it is a read that belongs to a scan */
    bool is_near;        /* it is a read close to one of the latest */
    bool is_backward;    /* it is close to several, and lies before the last of them */
    bool is_flushing;    /* the guest has flushed among its latest writes */
};

/* Starts zeroed. */
struct pattern_finder {
    struct stream {
        uint64_t end;
        uint32_t bytes, length; /* the second is of its last request */
        uint32_t holes;         /* bit n: the request n before the furthest has not come */
        bool is_queued;         /* its requests have overlapped, so they can overtake each other */
    } streams[2][PATTERN_STREAMS]; /* of reads and of writes, the latest first */
    uint32_t scan_bytes;
    uint32_t writes_to_forget_flush;
};

/* `overlaps`: another of the client's requests is unanswered. */
struct pattern pattern_of(struct pattern_finder *finder, bool is_write, uint64_t offset,
                          uint32_t length, bool overlaps);
/* Adds a read to the scan if it belongs to one. `flood_bytes` is that of the IO policy. */
void pattern_note_read(struct pattern_finder *finder, struct pattern *pattern, uint32_t length,
                       bool is_cached, uint32_t flood_bytes);
void pattern_note_flush(struct pattern_finder *finder);

/* A stream that goes on within a block does not use that block a second time. */
static inline bool pattern_resumes_block(struct pattern pattern, uint64_t offset, uint32_t length,
                                         uint32_t block_bytes)
{
    return pattern.run_bytes > length && offset % block_bytes != 0;
}
