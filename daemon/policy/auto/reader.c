#include "policy/auto/reader.h"

#include <math.h>

#include "common/random.h"

#define UNIT_BYTES (4 * KIB)
#define REGION_UNITS 64U

struct units {
    uint64_t first, end;
};

static struct units units_of(struct byte_range range)
{
    return (struct units){range.offset / UNIT_BYTES,
                          div_round_up(range.offset + range.length, UNIT_BYTES)};
}

static struct reader_region *region_of(struct reader *reader, uint64_t unit)
{
    uint32_t number = (uint32_t)(unit / REGION_UNITS + 1);
    /* Neighbours get places side by side, so that a stream does not push itself out. */
    struct reader_region *region =
        &reader->regions[(hash_u64(number / READER_REGIONS) + number) % READER_REGIONS];
    if (region->number != number ||
        reader->arrivals - region->arrival > READ_BUFFER_BYTES / UNIT_BYTES)
        *region = (struct reader_region){0, number, reader->arrivals};
    return region;
}

/* Puts the range into the buffer. Gives its part from the first missing unit to the last. */
static struct units buffer(struct reader *reader, struct units range)
{
    struct units missing = {0};
    for (uint64_t unit = range.first, next; unit < range.end; unit = next) {
        uint64_t base = round_down(unit, REGION_UNITS);
        next = min_u64(base + REGION_UNITS, range.end);
        struct reader_region *region = region_of(reader, unit);
        uint64_t fresh = UINT64_MAX >> (REGION_UNITS - (next - unit)) << (unit - base);
        fresh &= ~region->units;
        if (!fresh)
            continue;
        missing.first = missing.end ? missing.first : base + (unsigned)__builtin_ctzll(fresh);
        missing.end = base + REGION_UNITS - (unsigned)__builtin_clzll(fresh);
        region->units |= fresh;
        region->arrival = reader->arrivals += (unsigned)__builtin_popcountll(fresh);
    }
    return missing;
}

static struct disk_work read_disk(struct reader *reader, struct units range)
{
    if (range.first >= range.end)
        return (struct disk_work){0};
    bool seeks = range.first != reader->head;
    reader->head = range.end;
    return (struct disk_work){seeks, (double)(range.end - range.first) * UNIT_BYTES / KIB};
}

/* The guest waits for each read-ahead at most once. */
static void await_last(struct reader *reader, struct disk_speed speed, uint64_t now_ns,
                       struct cost *cost)
{
    if (now_ns < reader->last.done_ns)
        work_add(
            &cost->waited, reader->last.work,
            fmin((double)(reader->last.done_ns - now_ns) / (work_ns(reader->last.work, speed) + 1),
                 1));
    reader->last.done_ns = 0;
}

/* What is read after a miss, or else to stay in front of a stream. */
static struct units wider(struct reader *reader, const struct io_policy *io_policy,
                          const struct sample *sample, bool has_missed)
{
    struct byte_range read = {sample->offset, sample->length};
    if (has_missed)
        return units_of(io_policy_widen(io_policy, sample->pattern, read));
    uint64_t ahead = io_policy_stream_ahead(io_policy, sample->pattern, sample->length);
    uint64_t lead = stream_lead(sample->pattern, ahead, sample->length);
    uint64_t last = (read.offset + read.length + lead - 1) / UNIT_BYTES;
    if (lead && !(region_of(reader, last)->units >> last % REGION_UNITS & 1))
        read.length += lead + ahead;
    return units_of(read);
}

struct cost reader_miss(struct reader *reader, const struct io_policy *io_policy,
                        struct disk_speed speed, const struct sample *sample)
{
    struct units read = units_of((struct byte_range){sample->offset, sample->length});
    struct units missing = buffer(reader, read);
    struct cost cost = cost_awaited(read_disk(reader, missing));
    if (missing.end || (read.first < reader->last.end && read.end > reader->last.first))
        await_last(reader, speed, sample->time_ns, &cost);

    struct units range = wider(reader, io_policy, sample, missing.end);
    struct units after = buffer(reader, (struct units){read.end, range.end});
    struct units before = buffer(reader, (struct units){range.first, read.first});
    struct disk_work work = read_disk(reader, after);
    work_add(&work, read_disk(reader, before), 1);
    if (work.kib == 0)
        return cost;
    work_add(&cost.disk, work, 1);
    reader->last.work = work;
    reader->last.first = before.end ? before.first : after.first;
    reader->last.end = after.end ?: before.end;
    reader->last.done_ns = max_u64(sample->time_ns, reader->last.done_ns) +
                           (uint64_t)(work_ns(cost.waited, speed) + work_ns(work, speed));
    return cost;
}
