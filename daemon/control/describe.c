#include "control/describe.h"

#include "common/json.h"

#define CURVE_RESOLUTION 0.001
#define CURVE_CACHES 8

#define COUNTER(name)                                                                              \
    {                                                                                              \
#name, offsetof(struct client_counters, name)                                              \
    }

static const struct {
    const char *name;
    size_t offset;
} counter_fields[] = {
    COUNTER(read_requests),      COUNTER(write_requests),
    COUNTER(flush_requests),     COUNTER(failed_requests),
    COUNTER(read_blocks),        COUNTER(read_hit_blocks),
    COUNTER(ram_hit_blocks),     COUNTER(write_blocks),
    COUNTER(evicted_blocks),     COUNTER(read_ns),
    COUNTER(write_ns),           COUNTER(ssd_reads),
    COUNTER(ssd_read_bytes),     COUNTER(ssd_read_ns),
    COUNTER(ssd_write_bytes),    COUNTER(backing_reads),
    COUNTER(backing_read_bytes), COUNTER(backing_read_ns),
    COUNTER(backing_writes),     COUNTER(backing_write_bytes),
    COUNTER(backing_write_ns),   COUNTER(backing_errors),
    COUNTER(around_blocks),      COUNTER(bypassed_blocks),
    COUNTER(target_misses),      COUNTER(dropped_moves),
    COUNTER(defragmented_reads), COUNTER(flush_ns),
};

static uint64_t counter_at(const struct client_counters *counters, size_t index)
{
    return *(const uint64_t *)(const void *)((const char *)counters + counter_fields[index].offset);
}

void describe_counters(json_t *object, const struct client_counters *counters)
{
    for (size_t i = 0; i < ARRAY_LENGTH(counter_fields); i++)
        json_put_count(object, counter_fields[i].name, counter_at(counters, i));
}

void add_counters(struct client_counters *sum, const struct client_counters *counters)
{
    for (size_t i = 0; i < ARRAY_LENGTH(counter_fields); i++)
        *(uint64_t *)(void *)((char *)sum + counter_fields[i].offset) += counter_at(counters, i);
}

json_t *describe_ranges(const struct client *client,
                        bool (*next)(const struct client *, uint64_t, struct byte_range *),
                        size_t most)
{
    json_t *ranges = json_array();
    struct byte_range range = {0};
    while (json_array_size(ranges) < most && next(client, range.offset + range.length, &range))
        json_array_append_new(ranges, json_pack("{s:I, s:I}", "offset", (json_int_t)range.offset,
                                                "length", (json_int_t)range.length));
    return ranges;
}

static json_t *describe_device(const struct cache_device_status *status)
{
    static const char *const states[] = {"online", "failed", "missing", "removing"};
    json_t *device = json_object();
    json_put_text(device, "path", status->device ? status->device->name : "");
    json_put_text(device, "state", states[status->state]);
    json_put_count(device, "size_bytes", status->size_bytes);
    json_put_count(device, "capacity_bytes", status->capacity_bytes);
    json_put_count(device, "used_bytes", status->used_bytes);
    json_put_count(device, "errors", status->errors);
    json_put_count(device, "written_bytes", status->written_bytes);
    return device;
}

json_t *describe_cache(const struct engine *engine)
{
    static const char *const journals[] = {"cache", "rescue", "unwritable"};
    static const char *const mirrors[] = {"off", "whole", "catching_up", "degraded"};
    struct engine_status status;
    json_t *cache = json_object(), *devices = json_array();
    bool is_whole = true;
    engine_status(engine, &status);
    for (unsigned i = 0; i < status.device_count; i++) {
        json_array_append_new(devices, describe_device(&status.devices[i]));
        is_whole &= status.devices[i].state == CACHE_DEVICE_ONLINE;
    }
    is_whole &= status.mirror != MIRROR_DEGRADED;
    json_object_set_new(cache, "loading_index", json_boolean(status.is_loading_index));
    json_put_text(cache, "state",
                  is_whole                ? "online"
                  : status.capacity_bytes ? "degraded"
                                          : "failed");
    json_put_count(cache, "block_bytes", status.block_bytes);
    json_put_count(cache, "capacity_bytes", status.capacity_bytes);
    json_put_count(cache, "used_bytes", status.used_bytes);
    json_put_count(cache, "dirty_bytes", status.dirty_bytes);
    json_put_count(cache, "lost_bytes", status.lost_bytes);
    json_put_count(cache, "ssd_write_bytes", status.ssd_write_bytes);
    json_put_count(cache, "ram_bytes", status.ram_bytes);
    json_put_count(cache, "ram_used_bytes", status.ram_used_bytes);
    json_put_count(cache, "write_budget_bytes", status.write_budget_bytes);
    json_put_count(cache, "saved_budget_bytes", status.saved_budget_bytes);
    json_put_count(cache, "checkpoints", status.checkpoints);
    json_put_text(cache, "journal", journals[status.journal]);
    json_put_text(cache, "mirror", mirrors[status.mirror]);
    json_put_count(cache, "unmirrored_bytes", status.unmirrored_bytes);
    json_object_set_new(cache, "devices", devices);
    return cache;
}

json_t *describe_latencies(const struct latencies *latencies)
{
    static const struct {
        const char *name;
        double share;
    } marks[] = {
        {"p50_us", 0.5}, {"p90_us", 0.9}, {"p99_us", 0.99}, {"p999_us", 0.999}, {"max_us", 1}};
    json_t *object = json_pack("{s:I, s:I}", "requests", (json_int_t)latencies->count, "bytes",
                               (json_int_t)latencies->bytes);
    for (size_t i = 0; i < ARRAY_LENGTH(marks); i++)
        json_put_real(object, marks[i].name,
                      round(latencies_ns_at(latencies, marks[i].share) / 100) / 10);
    return object;
}

void describe_io_policy(json_t *object, const struct io_policy *io_policy)
{
    json_put_text(object, "admission", admission_names[io_policy->admission]);
    json_put_count(object, "bypass_bytes", io_policy->bypass_bytes);
    json_put_count(object, "read_around_bytes", io_policy->around_bytes);
    json_put_count(object, "read_ahead_bytes", io_policy->readahead_bytes);
}

void describe_forecast(json_t *object, const struct forecast *forecast)
{
    if (forecast->verdict_count == 0)
        return;
    json_t *decisions = json_array();
    for (const struct verdict *verdict = forecast->verdicts;
         verdict < forecast->verdicts + forecast->verdict_count; verdict++)
        json_array_append_new(decisions,
                              json_pack("{s:s, s:s, s:s, s:f, s:f, s:f}", "topic", verdict->topic,
                                        "choice", verdict->choice, "reason", verdict->reason,
                                        "wait_gain", verdict->wait_gain, "disk_time_gain",
                                        verdict->disk_gain, "ssd_write_gain", verdict->wear_gain));
    json_object_set_new(object, "decisions", decisions);
    json_object_set_new(
        object, "forecast",
        json_pack("{s:f, s:f, s:f, s:f, s:f}", "disk_time_share", forecast->disk_share,
                  "with_half_the_space", forecast->half_disk_share, "with_twice_the_space",
                  forecast->twice_disk_share, "seek_seconds", forecast->seek_ns / NS_PER_S,
                  "price_seconds_per_gb", forecast->price_ns));
}

/* Only `usable` of any space serves such hits. */
static json_t *describe_curve(const struct sizing_curve *sizing_curve,
                              const struct engine_status *cache, const char *total, double usable)
{
    double ratios[SIZING_CURVE_STEPS], shown = 0;
    json_t *points = json_array();
    sizing_curve_hit_ratios(sizing_curve, ratios);
    for (unsigned step = 0; step < SIZING_CURVE_STEPS && usable > 0; step++) {
        uint64_t bytes =
            (uint64_t)((double)(sizing_curve_size(step) * cache->block_bytes) / usable);
        if (ratios[step] < shown + CURVE_RESOLUTION || bytes > CURVE_CACHES * cache->capacity_bytes)
            continue;
        shown = ratios[step];
        json_array_append_new(
            points, json_pack("{s:I, s:f}", "bytes", (json_int_t)bytes, "miss_ratio", 1 - shown));
    }
    return json_pack("{s:f, s:o}", total, sizing_curve->reads * cache->block_bytes, "points",
                     points);
}

void describe_outlook(json_t *object, const struct outlook *outlook,
                      const struct engine_status *cache, unsigned dirty_percent)
{
    json_object_set_new(object, "curve", describe_curve(&outlook->reads, cache, "read_bytes", 1));
    json_object_set_new(
        object, "write_curve",
        describe_curve(&outlook->overwrites, cache, "write_bytes", dirty_percent / 100.0));
    if (outlook->has_trials)
        json_object_set_new(object, "trials",
                            json_pack("{s:f, s:f, s:f}", "half", outlook->half_disk_share, "now",
                                      outlook->disk_share, "twice", outlook->twice_disk_share));
}
