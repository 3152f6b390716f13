#include "common/pattern.h"

#include <string.h>

struct pattern pattern_of(struct pattern_finder *finder, bool is_write, uint64_t offset,
                          uint32_t length)
{
    struct stream *streams = finder->streams[is_write];
    size_t found = 0;
    /* Streams of writes that take turns would seek on the disk as if they were none. */
    bool has_rival = false;
    for (; found + 1 < PATTERN_STREAMS && streams[found].end != offset; found++)
        has_rival |= is_write && streams[found].bytes >= STREAM_BYTES_MIN;
    uint64_t before = streams[found].end == offset && !has_rival ? streams[found].bytes : 0;
    memmove(streams + 1, streams, found * sizeof(*streams));
    streams[0] = (struct stream){offset + length, (uint32_t)min_u64(before + length, UINT32_MAX)};
    return (struct pattern){streams[0].bytes};
}
