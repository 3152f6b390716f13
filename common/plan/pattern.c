#include "common/plan/pattern.h"

#include <string.h>

/* nbdkit's threads let a request overtake up to so many that a guest sent before it. */
#define OVERTAKEN_MAX 15
#define HOLE_BITS 32
/* Only a stream of so many requests is trusted to have holes. */
#define PROVEN_REQUESTS 4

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

struct pattern pattern_of(struct pattern_finder *finder, bool is_write, uint64_t offset,
                          uint32_t length, bool overlaps)
{
    struct stream *streams = finder->streams[is_write], own = {.end = offset + length};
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
    return (struct pattern){own.bytes};
}
