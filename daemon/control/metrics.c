#include "control/metrics.h"

#include <string.h>

#include "common/json.h"

struct metric {
    const char *name, *key, *help;
};

static const struct metric daemon_metrics[] = {
    {"uptime_seconds", "uptime_seconds", "Since the cache was opened."},
    {"epochs_total", "epoch", "Epochs that were planned."},
    {"dirty_age_limit_seconds", "dirty_age_limit_seconds", "The config's dirty_age."},
};

static const struct metric device_metrics[] = {
    {"device_capacity_bytes", "capacity_bytes", "Room for data on a cache device."},
    {"device_used_bytes", "used_bytes", "Cached data on it."},
    {"device_errors_total", "errors", "Requests that it failed, and bad checksums."},
    {"device_written_bytes_total", "written_bytes", "Written to it since it joined the cache."},
};

static const struct metric cache_metrics[] = {
    {"cache_capacity_bytes", "capacity_bytes", "Room for data on the cache devices that work."},
    {"cache_used_bytes", "used_bytes", "Cached data."},
    {"cache_dirty_bytes", "dirty_bytes", "Data that is not on its backing disk yet."},
    {"cache_unmirrored_bytes", "unmirrored_bytes",
     "Dirty data of a mirror that has one good copy."},
    {"cache_written_bytes_total", "ssd_write_bytes", "Written to cache devices, journal included."},
    {"cache_write_budget_bytes", "write_budget_bytes", "For a day; 0 if there is none."},
    {"cache_ram_used_bytes", "ram_used_bytes", "Data in the RAM level."},
};

static const struct metric client_metrics[] = {
    {"quota_bytes", "quota_bytes", "Room that no other client can take."},
    {"used_bytes", "used_bytes", "Cached data."},
    {"dirty_bytes", "dirty_bytes", "Data that is not on the backing disk yet."},
    {"dirty_age_seconds", "dirty_age_seconds", "No dirty data is older."},
    {"lost_bytes", "lost_bytes", "Dirty data that cannot be read back."},
    {"lost_write_bytes", "lost_write_bytes", "Where the backing disk may have lost writes."},
    {"cannot_flush", "cannot_flush", "1 if the backing server offers neither flush nor FUA."},
    {"read_blocks_total", "read_blocks", "Blocks of 4 KiB that were read."},
    {"read_hit_blocks_total", "read_hit_blocks", "Those that needed no backing read."},
    {"write_blocks_total", "write_blocks", "Blocks of 4 KiB that were written."},
    {"read_requests_total", "read_requests", "Reads that were answered."},
    {"write_requests_total", "write_requests", "Writes that were answered."},
    {"flush_requests_total", "flush_requests", "Flushes that were answered."},
    {"read_seconds_total", "read_ns", "From each read's arrival to its answer."},
    {"write_seconds_total", "write_ns", "From each write's arrival to its answer."},
    {"flush_seconds_total", "flush_ns", "From each flush's arrival to its answer."},
    {"backing_read_seconds_total", "backing_read_ns", "Taken by reads of the backing disk."},
    {"backing_write_seconds_total", "backing_write_ns", "Taken by writes to the backing disk."},
    {"connections", "connections", "Open NBD connections."},
    {"warming_bytes", "warming_bytes", "What is left to load of a hot set."},
    {"failed_requests_total", "failed_requests", "Requests that were answered with an error."},
    {"single_writer", "single_writer", "1 if writes from a second process are refused."},
    {"writer_conflict", "writer_conflict", "1 if two processes have written at once."},
    {"refused_writes_total", "refused_writes", "Writes that single_writer refused."},
    {"target_misses_total", "target_misses", "Reads and writes slower than the latency target."},
    {"ssd_written_bytes_total", "ssd_write_bytes", "Written to cache devices."},
    {"backing_read_bytes_total", "backing_read_bytes", "Read from the backing disk."},
    {"backing_written_bytes_total", "backing_write_bytes", "Written to the backing disk."},
    {"backing_errors_total", "backing_errors", "Requests that the backing disk failed."},
};

static void write_head(FILE *stream, const char *name, const char *help)
{
    fprintf(stream, "# HELP nbdcache_%s %s\n# TYPE nbdcache_%s %s\n", name, help, name,
            strstr(name, "_total") ? "counter" : "gauge");
}

static void write_label(FILE *stream, const char *label, const char *text)
{
    fprintf(stream, "{%s=\"", label);
    for (const char *c = text; *c; c++)
        if (strchr("\\\"\n", *c))
            fprintf(stream, "\\%c", *c == '\n' ? 'n' : *c);
        else
            fputc(*c, stream);
    fputs("\"}", stream);
}

static double value_of(const json_t *object, const char *key)
{
    if (json_is_true(json_object_get(object, key)))
        return 1;
    return json_real_at(object, key) / (strstr(key, "_ns") ? NS_PER_S : 1);
}

static void write_plain(FILE *stream, const struct metric *metrics, size_t count,
                        const json_t *object)
{
    for (const struct metric *metric = metrics; metric < metrics + count; metric++) {
        write_head(stream, metric->name, metric->help);
        fprintf(stream, "nbdcache_%s %.17g\n", metric->name, value_of(object, metric->key));
    }
}

/* Missing devices have no path, and could not be told apart. */
static void write_labelled(FILE *stream, const struct metric *metrics, size_t count,
                           const json_t *objects, const char *label, const char *label_key)
{
    size_t index;
    json_t *object;
    for (const struct metric *metric = metrics; metric < metrics + count; metric++) {
        write_head(stream, metric->name, metric->help);
        json_array_foreach (objects, index, object) {
            if (!json_text_at(object, label_key)[0])
                continue;
            fprintf(stream, "nbdcache_%s", metric->name);
            write_label(stream, label, json_text_at(object, label_key));
            fprintf(stream, " %.17g\n", value_of(object, metric->key));
        }
    }
}

static void write_disk_states(FILE *stream, const json_t *clients)
{
    static const char *const states[] = {"held", "released", "frozen"};
    size_t index;
    json_t *client;
    write_head(stream, "disk_state", "1 for the state that the backing disk is in.");
    json_array_foreach (clients, index, client)
        for (size_t i = 0; i < ARRAY_LENGTH(states); i++)
            fprintf(stream, "nbdcache_disk_state{client=\"%s\",state=\"%s\"} %d\n",
                    json_text_at(client, "name"), states[i], json_says(client, "disk", states[i]));
}

static void write_mirror_state(FILE *stream, const json_t *cache)
{
    static const char *const states[] = {"off", "whole", "catching_up", "degraded"};
    write_head(stream, "mirror_state", "1 for the state that the mirror is in.");
    for (size_t i = 0; i < ARRAY_LENGTH(states); i++)
        fprintf(stream, "nbdcache_mirror_state{state=\"%s\"} %d\n", states[i],
                json_says(cache, "mirror", states[i]));
}

/* A client's name has no character that a label would have to escape. */
static void write_states(FILE *stream, const json_t *cache, const json_t *clients)
{
    size_t index;
    json_t *client;
    write_head(stream, "cache_healthy", "1 if every cache device works.");
    fprintf(stream, "nbdcache_cache_healthy %d\n", json_says(cache, "state", "online"));
    write_mirror_state(stream, cache);
    write_head(stream, "online", "1 if the client is served.");
    json_array_foreach (clients, index, client)
        fprintf(stream, "nbdcache_online{client=\"%s\"} %d\n", json_text_at(client, "name"),
                json_says(client, "state", "online") || json_says(client, "state", "waiting"));
    write_head(stream, "client_error", "1 if the client has an error, which the status names.");
    json_array_foreach (clients, index, client)
        fprintf(stream, "nbdcache_client_error{client=\"%s\"} %d\n", json_text_at(client, "name"),
                json_text_at(client, "error")[0] != '\0');
    write_disk_states(stream, clients);
    write_head(stream, "write_policy", "1 for the policy in force.");
    json_array_foreach (clients, index, client)
        fprintf(stream, "nbdcache_write_policy{client=\"%s\",policy=\"%s\"} 1\n",
                json_text_at(client, "name"), json_text_at(client, "write_policy"));
}

void metrics_write(FILE *stream, const json_t *status)
{
    const json_t *cache = json_object_get(status, "cache"),
                 *clients = json_object_get(status, "clients");
    write_states(stream, cache, clients);
    write_plain(stream, daemon_metrics, ARRAY_LENGTH(daemon_metrics), status);
    write_plain(stream, cache_metrics, ARRAY_LENGTH(cache_metrics), cache);
    write_labelled(stream, device_metrics, ARRAY_LENGTH(device_metrics),
                   json_object_get(cache, "devices"), "device", "path");
    write_labelled(stream, client_metrics, ARRAY_LENGTH(client_metrics), clients, "client", "name");
}
