#include "common/plan/pattern.h"

#include <string.h>

/* nbdkit's threads let a request overtake up to so many that a guest sent before it. */
#define OVERTAKEN_MAX 15
#define HOLE_BITS 32
/* Only a stream of so many requests is trusted to have holes. */
#define PROVEN_REQUESTS 4
/* A stream of this length is part of a scan, and so is a single read, as queued ones lose order. */
#define SCAN_RUN_BYTES (256 * KIB)
/* Streams that hit once in so many reads are worth their place. */
#define SCAN_HIT_WEIGHT 4U
#define NEAR_BYTES (512 * KIB)
#define FLUSH_MEMORY_WRITES 65536U

/* Takes the request in if it is the next, is a little early, or fills a hole. */
static bool joins(struct stream *stream, uint64_t offset, uint32_t length)
{
    if (offset == stream->end) {
        stream->holes = length == stream->length ? stream->holes << 1 : 0;
        stream->end += length;
        return true;
    }
    if (!stream->is_queued || length != stream->length || stream->bytes < STREAM_BYTES_MIN ||
        stream->bytes < (uint64_t)PROVEN_REQUESTS * length)
        return false;
    int64_t distance = (int64_t)(offset - stream->end), steps = distance / length;
    if (distance % length != 0 || steps < -HOLE_BITS ||
        steps + __builtin_popcount(stream->holes) > OVERTAKEN_MAX)
        return false;
    if (steps > 0) {
        stream->holes = stream->holes << (steps + 1) | ((1U << steps) - 1) << 1;
        stream->end = offset + length;
        return true;
    }
    uint32_t hole = stream->holes & 1U << (-steps - 1);
    stream->holes &= ~hole;
    return hole != 0;
}

/* Reading backwards costs a seek of its own, so one neighbour is not reason enough. */
static struct pattern look_around(const struct stream *streams, uint64_t offset)
{
    const struct stream *latest = NULL;
    for (const struct stream *stream = streams; stream < streams + PATTERN_STREAMS; stream++) {
        if (!stream->bytes || offset + NEAR_BYTES - stream->end >= 2 * NEAR_BYTES)
            continue;
        if (latest)
            return (struct pattern){.is_near = true,
                                    .is_backward = offset + latest->length < latest->end};
        latest = stream;
    }
    return (struct pattern){.is_near = latest};
}

struct pattern pattern_of(struct pattern_finder *finder, bool is_write, uint64_t offset,
                          uint32_t length, bool overlaps)
{
    struct stream *streams = finder->streams[is_write], own = {.end = offset + length};
    struct pattern pattern = is_write ? (struct pattern){0} : look_around(streams, offset);
    size_t found = 0;
    /* Streams of writes that take turns would seek on the disk as if they were none. */
    bool has_rival = false;
    for (; found < PATTERN_STREAMS && !joins(&streams[found], offset, length); found++)
        has_rival |= is_write && streams[found].bytes >= STREAM_BYTES_MIN;
    if (found < PATTERN_STREAMS && !has_rival)
        own = streams[found];
    own.bytes = (uint32_t)min_u64((uint64_t)own.bytes + length, UINT32_MAX);
    own.length = length;
    own.is_queued |= overlaps;
    memmove(streams + 1, streams, min_u64(found, PATTERN_STREAMS - 1) * sizeof(*streams));
    streams[0] = own;
    finder->writes_to_forget_flush -= is_write && finder->writes_to_forget_flush;
    pattern.run_bytes = own.bytes;
    pattern.is_backward &= own.bytes == length;
    pattern.is_flushing = finder->writes_to_forget_flush;
    return pattern;
}

void pattern_note_read(struct pattern_finder *finder, struct pattern *pattern, uint32_t length,
                       bool is_cached, uint32_t flood_bytes)
{
    if (pattern->run_bytes < SCAN_RUN_BYTES)
        return;
    uint64_t bytes = finder->scan_bytes;
    bytes = is_cached ? bytes - min_u64(bytes, (uint64_t)SCAN_HIT_WEIGHT * length) : bytes + length;
    pattern->scan_bytes = finder->scan_bytes = (uint32_t)min_u64(bytes, 2 * (uint64_t)flood_bytes);
}

void pattern_note_flush(struct pattern_finder *finder)
{
    finder->writes_to_forget_flush = FLUSH_MEMORY_WRITES;
}
