#include "view/problems.h"

#include <inttypes.h>

#include "view/text.h"

#define RANGES_SHOWN 8U
/* The cleaner aims at the limit, so a little more is no fault. */
#define OVERDUE_FACTOR 2

void print_ranges(FILE *stream, const char *label, const json_t *ranges)
{
    for (size_t i = 0; i < min_u64(json_array_size(ranges), RANGES_SHOWN); i++) {
        const json_t *range = json_array_get(ranges, i);
        fprintf(stream, "  %s: %" PRIu64 " bytes at offset %" PRIu64 "\n", label,
                json_count_at(range, "length"), json_count_at(range, "offset"));
    }
    if (json_array_size(ranges) > RANGES_SHOWN)
        fprintf(stream, "  --json lists more\n");
}

static void print_device(FILE *stream, const json_t *device)
{
    const char *path = json_text_at(device, "path");
    if (json_says(device, "state", "missing"))
        print_wrapped(stream, 0, "PROBLEM: a cache device is missing; list it again, and restart");
    else if (json_says(device, "state", "failed"))
        print_wrapped(stream, 0, "PROBLEM: cache device %s has failed; replace it", path);
    else if (json_count_at(device, "errors"))
        print_wrapped(stream, 0, "PROBLEM: cache device %s has had %" PRIu64 " errors; see the log",
                      path, json_count_at(device, "errors"));
}

static void print_mirror(FILE *stream, const json_t *cache)
{
    if (json_says(cache, "mirror", "degraded"))
        print_wrapped(stream, 0,
                      "PROBLEM: the mirror lacks a second device, so all writes go through to the "
                      "disks; list a working one, and run 'nbdcachectl reload'");
    if (json_count_at(cache, "unmirrored_bytes"))
        print_wrapped(stream, 0,
                      "PROBLEM: %s of dirty data has only one good copy until it is written back",
                      size_at(cache, "unmirrored_bytes").text);
}

static void print_writers(FILE *stream, const json_t *client)
{
    const char *name = json_text_at(client, "name");
    if (json_is_true(json_object_get(client, "writer_conflict")))
        print_wrapped(stream, 0,
                      "PROBLEM: %s has been written by two processes at once, which the log names; "
                      "stop both, check the disk, and set single_writer",
                      name);
    if (json_count_at(client, "refused_writes"))
        print_wrapped(stream, 0,
                      "PROBLEM: %s has refused %" PRIu64 " writes from a second process, which "
                      "the log names; give each guest a disk of its own",
                      name, json_count_at(client, "refused_writes"));
}

static void print_durability(FILE *stream, const json_t *client)
{
    const char *name = json_text_at(client, "name");
    if (json_count_at(client, "lost_write_bytes"))
        print_wrapped(stream, 0,
                      "PROBLEM: the disk of %s may have lost writes, so its flushes fail; stop the "
                      "guest, run 'nbdcachectl release --force %s', and check its file system",
                      name, name);
    if (json_is_true(json_object_get(client, "cannot_flush")))
        print_wrapped(stream, 0,
                      "PROBLEM: the server of %s offers neither flush nor FUA, so it may lose "
                      "flushed writes when its power fails; turn flushes on there (for "
                      "nbd-server, flush = true)",
                      name);
}

static void print_client(FILE *stream, const json_t *client, double age_limit)
{
    const char *name = json_text_at(client, "name");
    if (json_text_at(client, "error")[0])
        print_wrapped(stream, 0, "PROBLEM: %s (%s): %s", name, json_text_at(client, "state"),
                      json_text_at(client, "error"));
    else if (age_limit > 0 && !json_says(client, "disk", "frozen") &&
             json_real_at(client, "dirty_age_seconds") > OVERDUE_FACTOR * age_limit)
        print_wrapped(stream, 0, "PROBLEM: %s has dirty data well past its age limit of %s", name,
                      seconds_text(age_limit).text);
    print_writers(stream, client);
    print_durability(stream, client);
    if (json_count_at(client, "lost_bytes"))
        print_wrapped(stream, 0,
                      "PROBLEM: %s has lost dirty data, which gives errors until it is overwritten",
                      name);
    print_ranges(stream, "lost", json_object_get(client, "lost_ranges"));
    if (json_is_true(json_object_get(client, "misses_latency_target")))
        print_wrapped(stream, 0, "PROBLEM: %s cannot meet its latency target: %s", name,
                      json_text_at(client, "reason"));
}

void print_problems(FILE *stream, const json_t *status)
{
    const json_t *cache = json_object_get(status, "cache");
    size_t index;
    json_t *item;
    json_array_foreach (json_object_get(cache, "devices"), index, item)
        print_device(stream, item);
    print_mirror(stream, cache);
    if (!json_says(cache, "journal", "cache"))
        print_wrapped(stream, 0, "PROBLEM: the journal is not on the cache (%s); see the log",
                      json_text_at(cache, "journal"));
    json_array_foreach (json_object_get(status, "clients"), index, item)
        print_client(stream, item, json_real_at(status, "dirty_age_limit_seconds"));
}
