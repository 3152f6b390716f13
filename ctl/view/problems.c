#include "view/problems.h"

#include <inttypes.h>
#include <stdarg.h>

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

PRINTF_LIKE(2) static void add(json_t *problems, const char *format, ...)
{
    char text[4096];
    va_list values;
    va_start(values, format);
    vsnprintf(text, sizeof(text), format, values);
    va_end(values);
    char *sentence =
        must_format("%s%s", text, text[0] && strchr(".?", text[strlen(text) - 1]) ? "" : ".");
    json_array_append_new(problems, json_text(sentence));
    free(sentence);
}

static void check_device(json_t *problems, const json_t *device)
{
    const char *path = json_text_at(device, "path");
    if (json_says(device, "state", "missing"))
        add(problems, "a cache device is missing; list it again, and restart");
    else if (json_says(device, "state", "failed"))
        add(problems, "cache device %s has failed; replace it", path);
    else if (json_count_at(device, "errors"))
        add(problems,
            "cache device %s has had %" PRIu64 " read or write errors since the daemon started; "
            "see the log, and replace it if they go on",
            path, json_count_at(device, "errors"));
}

static void check_mirror(json_t *problems, const json_t *cache)
{
    if (json_says(cache, "mirror", "degraded"))
        add(problems, "the mirror lacks a second device, so all writes go through to the "
                      "disks; list a working one, and run 'nbdcachectl reload'");
    if (json_count_at(cache, "unmirrored_bytes"))
        add(problems, "%s of dirty data has only one good copy until it is written back",
            size_at(cache, "unmirrored_bytes").text);
}

static void check_writers(json_t *problems, const json_t *client)
{
    const char *name = json_text_at(client, "name");
    if (json_is_true(json_object_get(client, "writer_conflict")))
        add(problems,
            "%s has been written by two processes at once, which the log names; "
            "stop both, check the disk, and set single_writer",
            name);
    if (json_count_at(client, "refused_writes"))
        add(problems,
            "%s has refused %" PRIu64 " write%s from a second process, which "
            "the log names; give each guest a disk of its own",
            name, json_count_at(client, "refused_writes"),
            json_count_at(client, "refused_writes") == 1 ? "" : "s");
}

static void check_durability(json_t *problems, const json_t *client)
{
    const char *name = json_text_at(client, "name");
    if (json_count_at(client, "lost_write_bytes"))
        add(problems,
            "the disk of %s may have lost writes, so its flushes fail; stop the "
            "guest, run 'nbdcachectl release --force %s', and check its file system",
            name, name);
    if (json_is_true(json_object_get(client, "cannot_flush")))
        add(problems,
            "the server of %s offers neither flush nor FUA, so it may lose "
            "flushed writes when its power fails; turn flushes on there (for "
            "nbd-server, flush = true)",
            name);
}

static void check_client(json_t *problems, const json_t *client, double age_limit)
{
    const char *name = json_text_at(client, "name");
    if (json_text_at(client, "error")[0])
        add(problems, "%s (%s): %s", name, json_text_at(client, "state"),
            json_text_at(client, "error"));
    else if (json_is_true(json_object_get(client, "server_is_away")))
        add(problems,
            "the server of %s cannot be reached, so misses and write-back wait for it; bring %s "
            "back",
            name, json_text_at(client, "backing"));
    else if (age_limit > 0 && !json_says(client, "disk", "frozen") &&
             json_real_at(client, "dirty_age_seconds") > OVERDUE_FACTOR * age_limit)
        add(problems, "%s has dirty data well past its age limit of %s", name,
            seconds_text(age_limit).text);
    check_writers(problems, client);
    check_durability(problems, client);
    if (json_count_at(client, "lost_bytes"))
        add(problems, "%s has lost dirty data, which gives errors until it is overwritten", name);
    if (json_is_true(json_object_get(client, "misses_latency_target")))
        add(problems, "%s cannot meet its latency target: %s", name,
            json_text_at(client, "reason"));
}

static void check_stop(json_t *problems, const json_t *status)
{
    if (json_is_true(json_object_get(status, "stopping")))
        add(problems,
            "the daemon is stopping and serves no guest; the cache still holds %s of dirty data",
            size_at(json_object_get(status, "cache"), "dirty_bytes").text);
}

/* It owns `problems`. */
static json_t *health_with(json_t *problems)
{
    size_t count = json_array_size(problems);
    char summary[64] = "The cache and its clients are healthy.";
    if (count)
        snprintf(summary, sizeof(summary), "%zu %s attention.", count,
                 count == 1 ? "problem needs" : "problems need");
    return json_pack("{s:b, s:s, s:o}", "healthy", count == 0, "summary", summary, "problems",
                     problems);
}

json_t *health_of(const json_t *status)
{
    const json_t *cache = json_object_get(status, "cache");
    json_t *problems = json_array(), *item;
    size_t index;
    json_array_foreach (json_object_get(cache, "devices"), index, item)
        check_device(problems, item);
    check_mirror(problems, cache);
    check_stop(problems, status);
    if (!json_says(cache, "journal", "cache"))
        add(problems, "the journal is not on the cache (%s); see the log",
            json_text_at(cache, "journal"));
    json_array_foreach (json_object_get(status, "clients"), index, item)
        check_client(problems, item, json_real_at(status, "dirty_age_limit_seconds"));
    return health_with(problems);
}

json_t *health_without_daemon(const char *reason)
{
    json_t *problems = json_array();
    add(problems, "%s", reason);
    return health_with(problems);
}

void print_problems(FILE *stream, const json_t *status)
{
    size_t index;
    json_t *item;
    json_array_foreach (json_object_get(json_object_get(status, "health"), "problems"), index, item)
        print_wrapped(stream, 0, "PROBLEM: %s", json_string_value(item));
    json_array_foreach (json_object_get(status, "clients"), index, item) {
        const json_t *ranges = json_object_get(item, "lost_ranges");
        if (json_array_size(ranges))
            print_wrapped(stream, 2, "These parts of %s are lost:", json_text_at(item, "name"));
        print_ranges(stream, "lost", ranges);
    }
}
