#include "trace/evidence.h"

#include "common/bounds.h"
#include "common/log.h"

#define PAGE_BYTES 4096U
/* Fewer offsets than this may be aligned by chance. */
#define ROWS_MIN 8U
/* The years 2000 and 2040, in seconds since 1970, and the seconds from 1601 to 1970. */
#define DATE_MIN UINT64_C(946684800)
#define DATE_MAX UINT64_C(2208988800)
#define WINDOWS_EPOCH UINT64_C(11644473600)

void evidence_add(struct evidence *evidence, const struct row *row)
{
    if (row->length == 0)
        return;
    if (evidence->rows++ == 0)
        evidence->first_time = row->time_ns;
    else
        evidence->continuations += row->offset == evidence->last_end;
    evidence->last_end = row->offset + row->length;
    evidence->aligned_offsets += row->offset % SECTOR_BYTES == 0;
    evidence->aligned_sizes += row->length % SECTOR_BYTES == 0;
    evidence->tiny_sizes += row->length < SECTOR_BYTES;
    evidence->page_sizes += row->length >= PAGE_BYTES;
    evidence->fractional_times += row->has_fraction;
}

static bool is_most(const struct evidence *evidence, size_t count)
{
    return count * 2 > evidence->rows;
}

static bool is_nearly_all(const struct evidence *evidence, size_t count)
{
    return count * 10 >= evidence->rows * 9;
}

/* A size of 4096 sectors is 2 MiB, which few requests reach. `usual` is 0 if nothing is. */
static uint64_t size_unit(const struct evidence *evidence, uint64_t usual, bool *is_doubtful)
{
    bool is_aligned = is_nearly_all(evidence, evidence->aligned_sizes),
         is_large = is_most(evidence, evidence->page_sizes),
         is_tiny = is_most(evidence, evidence->tiny_sizes);
    if (is_aligned && is_large)
        return 1;
    if (usual == SECTOR_BYTES)
        *is_doubtful |= is_aligned || is_large;
    else if (usual == 1)
        *is_doubtful |= is_tiny && evidence->rows >= ROWS_MIN;
    else
        *is_doubtful |= !is_tiny;
    return usual ?: is_tiny ? SECTOR_BYTES : 1;
}

static uint64_t offset_unit(const struct evidence *evidence, struct units usual, uint64_t size,
                            bool *is_doubtful)
{
    bool is_aligned = is_nearly_all(evidence, evidence->aligned_offsets),
         is_enough = evidence->rows >= ROWS_MIN,
         shares_unit = evidence->continuations >= max_u64(2, evidence->rows / 20);
    if (size != 1) {
        *is_doubtful |= !usual.offset && is_aligned && !shares_unit;
        return usual.offset ?: SECTOR_BYTES;
    }
    if (usual.offset == 1) {
        *is_doubtful |= is_enough && !shares_unit &&
                        !is_most(evidence, evidence->aligned_offsets) &&
                        is_nearly_all(evidence, evidence->aligned_sizes);
        return 1;
    }
    if (shares_unit)
        return 1;
    if (usual.size == 1) {
        *is_doubtful |= is_aligned && is_enough;
        return usual.offset;
    }
    /* Disks are addressed in whole sectors, so other offsets are hardly bytes. */
    bool is_bytes = is_most(evidence, evidence->aligned_offsets);
    *is_doubtful |= is_bytes ? !is_aligned : !is_nearly_all(evidence, evidence->aligned_sizes);
    return is_bytes ? 1 : SECTOR_BYTES;
}

static const char *unit_name(uint64_t bytes)
{
    return bytes == 1 ? "bytes" : bytes == KIB ? "KiB" : "sectors";
}

static void settle_range(const struct evidence *evidence, struct units usual, const char *path,
                         struct units *units)
{
    bool is_doubtful = false;
    struct units given = *units;
    units->size = given.size ?: size_unit(evidence, usual.size, &is_doubtful);
    units->offset = given.offset ?: offset_unit(evidence, usual, units->size, &is_doubtful);
    if (is_doubtful)
        log_warning(
            "%s: The first rows do not show whether the numbers are bytes or sectors of 512 "
            "bytes. Offsets are read as %s and sizes as %s. Say which is right with "
            "--units bytes, --units sectors or --units sectors,bytes.",
            path, unit_name(units->offset), unit_name(units->size));
    else if ((!given.size && units->size != usual.size) ||
             (!given.offset && units->offset != usual.offset))
        log_info("%s: Going by the first rows, offsets are read as %s and sizes as %s. If that is "
                 "wrong, use --units.",
                 path, unit_name(units->offset), unit_name(units->size));
}

static bool is_windows_date(uint64_t time)
{
    uint64_t seconds = time / (NS_PER_S / NS_PER_TICK);
    return seconds >= WINDOWS_EPOCH + DATE_MIN && seconds < WINDOWS_EPOCH + DATE_MAX;
}

/* A timestamp that is a date of our time in some unit is in that unit. */
static uint64_t time_unit(const struct evidence *evidence, const char *path)
{
    uint64_t time = evidence->first_time;
    if (is_windows_date(time))
        return NS_PER_TICK;
    for (uint64_t unit_ns = NS_PER_S; unit_ns; unit_ns /= 1000, time /= 1000)
        if (time >= DATE_MIN && time < DATE_MAX)
            return unit_ns;
    log_warning("%s: The header does not give the unit of the times, so they are read as %s. Say "
                "which is right with --time-unit s, ms, us or ns.",
                path, evidence->fractional_times ? "seconds" : "microseconds");
    return evidence->fractional_times ? NS_PER_S : NS_PER_US;
}

void evidence_settle(const struct evidence *evidence, const struct trace_format *format,
                     const char *path, struct units *units)
{
    struct units usual = format->units;
    bool is_size_given = units->size;
    if (evidence->rows && !format->by_spaces)
        settle_range(evidence, usual, path, units);
    units->offset = units->offset ?: usual.offset ?: 1;
    units->size = units->size ?: usual.size ?: 1;
    if (units->time_ns || !evidence->rows)
        return;
    if (format->by_header)
        units->time_ns = time_unit(evidence, path);
    else if (usual.time_ns == NS_PER_TICK &&
             (evidence->fractional_times ||
              (evidence->has_header && !is_windows_date(evidence->first_time))))
        log_warning("%s: The times are read in steps of 100 ns, as the %s format has them. If they "
                    "are in another unit, say so with --time-unit s, ms, us or ns.",
                    path, format->name);
    else if (!is_size_given && units->size != usual.size)
        log_info(
            "%s: The times are still read as the %s format has them, unless you give --time-unit.",
            path, format->name);
}
