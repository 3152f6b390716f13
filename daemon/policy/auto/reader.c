#include "policy/auto/reader.h"

#include "common/random.h"

#define REGION_UNITS 64U

static struct reader_region *region_of(struct reader *reader, uint64_t unit)
{
    uint32_t number = (uint32_t)(unit / REGION_UNITS + 1);
    struct reader_region *region = &reader->regions[hash_u64(number) % READER_REGIONS];
    if (region->number != number ||
        reader->arrivals - region->arrival > READ_BUFFER_BYTES / READAHEAD_UNIT_BYTES)
        *region = (struct reader_region){0, number, reader->arrivals};
    return region;
}

static bool is_buffered(struct reader *reader, uint64_t unit)
{
    return region_of(reader, unit)->units >> unit % REGION_UNITS & 1;
}

static void trim(struct reader *reader, uint64_t *first, uint64_t *end)
{
    while (*first < *end && is_buffered(reader, *first))
        ++*first;
    while (*first < *end && is_buffered(reader, *end - 1))
        --*end;
}

struct cost reader_miss(struct reader *reader, const struct io_policy *io_policy,
                        const struct sample *sample)
{
    struct byte_range range = {sample->offset, min_u64(sample->length, READAHEAD_BYTES_MAX)};
    uint64_t beyond = sample->length - range.length;
    if (io_policy->readahead_unit_bytes) {
        uint64_t first = range.offset / READAHEAD_UNIT_BYTES;
        uint64_t end = div_round_up(range.offset + range.length, READAHEAD_UNIT_BYTES);
        trim(reader, &first, &end);
        if (first == end && !beyond)
            return (struct cost){0};
        range =
            (struct byte_range){first * READAHEAD_UNIT_BYTES, (end - first) * READAHEAD_UNIT_BYTES};
        range = io_policy_widen(io_policy, sample->pattern, range);
        first = range.offset / READAHEAD_UNIT_BYTES;
        end = first + range.length / READAHEAD_UNIT_BYTES;
        trim(reader, &first, &end);
        range =
            (struct byte_range){first * READAHEAD_UNIT_BYTES, (end - first) * READAHEAD_UNIT_BYTES};
        for (uint64_t unit = first; unit < end; unit++) {
            struct reader_region *region = region_of(reader, unit);
            region->units |= UINT64_C(1) << unit % REGION_UNITS;
            region->arrival = ++reader->arrivals;
        }
    }
    bool seeks = range.offset != reader->head;
    reader->head = range.offset + range.length + beyond;
    return (struct cost){seeks, (double)(range.length + beyond) / KIB, 0};
}
