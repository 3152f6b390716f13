#include "view/status.h"

#include <inttypes.h>
#include <math.h>

#include "cli/output.h"
#include "view/text.h"

#define NAME_COLUMNS 13
#define ROW_FORMAT "%-13s %-8s %-5s %6s %6s %6s %6s %5s %7s %7s"

static struct short_text per_day(const json_t *status, const json_t *object)
{
    double days = fmax(json_real_at(status, "uptime_seconds"), 1) * NS_PER_S / NS_PER_DAY;
    return size_text((uint64_t)(json_real_at(object, "ssd_write_bytes") / days));
}

static void print_activities(FILE *stream, const json_t *client)
{
    const char *name = json_text_at(client, "name");
    if (json_count_at(client, "warming_bytes"))
        print_wrapped(stream, 0, "%s is warming; %s is left to load", name,
                      size_at(client, "warming_bytes").text);
    if (json_count_at(client, "failed_requests"))
        print_wrapped(stream, 0, "%s got an error for %" PRIu64 " requests", name,
                      json_count_at(client, "failed_requests"));
    if (json_count_at(client, "target_misses"))
        print_wrapped(
            stream, 0, "%s missed its latency target of %s in %" PRIu64 " of %" PRIu64 " requests",
            name, seconds_text(json_real_at(client, "latency_target_seconds")).text,
            json_count_at(client, "target_misses"),
            json_count_at(client, "read_requests") + json_count_at(client, "write_requests"));
}

void print_summary(FILE *stream, const json_t *status)
{
    const json_t *cache = json_object_get(status, "cache");
    size_t index;
    json_t *item;
    print_wrapped(stream, 0, "cache: %s of %s used, %s dirty; SSD writes: %s, or %s a day",
                  size_at(cache, "used_bytes").text, size_at(cache, "capacity_bytes").text,
                  size_at(cache, "dirty_bytes").text, size_at(cache, "ssd_write_bytes").text,
                  per_day(status, cache).text);
    if (json_is_true(json_object_get(cache, "loading_index")))
        print_wrapped(stream, 0,
                      "the list of cached blocks is still being read, so some reads miss");
    if (json_says(cache, "mirror", "whole"))
        print_wrapped(stream, 0, "mirror: all dirty data is on two devices");
    if (json_count_at(cache, "ram_bytes"))
        print_wrapped(stream, 0, "RAM: %s of %s used", size_at(cache, "ram_used_bytes").text,
                      size_at(cache, "ram_bytes").text);
    print_wrapped(stream, 0, "up %s; epoch %" PRIu64 ", planned by %s",
                  seconds_text(json_real_at(status, "uptime_seconds")).text,
                  json_count_at(status, "epoch"), json_text_at(status, "partitioner"));
    json_array_foreach (json_object_get(cache, "devices"), index, item)
        if (json_says(item, "state", "removing"))
            print_wrapped(stream, 0, "cache device %s is being removed; %s is left on it",
                          json_text_at(item, "path"), size_at(item, "used_bytes").text);
    json_array_foreach (json_object_get(status, "clients"), index, item)
        print_activities(stream, item);
}

void print_table_head(FILE *stream)
{
    fprintf(stream, ROW_FORMAT "\n", "CLIENT", "STATE", "WRITE", "HITS", "QUOTA", "USED", "DIRTY",
            "AGE", "LATENCY", "SSD/DAY");
}

uint64_t count_since(const json_t *client, const json_t *before, const char *key)
{
    uint64_t now = json_count_at(client, key), then = json_count_at(before, key);
    return now >= then ? now - then : now;
}

/* Most disks are held, so the column names only the exceptions. */
static const char *state_text(const json_t *client)
{
    bool is_exception =
        json_says(client, "disk", "released") || json_says(client, "disk", "frozen");
    return json_text_at(client,
                        is_exception && json_says(client, "state", "online") ? "disk" : "state");
}

void print_table_row(FILE *stream, const json_t *status, const json_t *client, const json_t *before)
{
    char percent[8];
    const char *name = json_text_at(client, "name");
    uint64_t requests = count_since(client, before, "read_requests") +
                        count_since(client, before, "write_requests");
    uint64_t busy_ns =
        count_since(client, before, "read_ns") + count_since(client, before, "write_ns");
    double age = json_real_at(client, "dirty_age_seconds");
    if (strlen(name) > NAME_COLUMNS)
        fprintf(stream, "%s\n", name);
    fprintf(stream, ROW_FORMAT "\n", strlen(name) > NAME_COLUMNS ? "" : name, state_text(client),
            json_text_at(client, "write_policy"),
            percent_text(count_since(client, before, "read_hit_blocks"),
                         count_since(client, before, "read_blocks"), percent),
            size_at(client, "quota_bytes").text, size_at(client, "used_bytes").text,
            size_at(client, "dirty_bytes").text, age > 0 ? seconds_text(age).text : "-",
            requests ? duration_text(busy_ns / requests).text : "-", per_day(status, client).text);
}
