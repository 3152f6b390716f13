/* The status in Prometheus's text format. */
#include <stdio.h>
#include <string.h>

#include "status.h"

struct metric {
    const char *name, *key, *help;
};

static const struct metric cache_metrics[] = {
    {"cache_capacity_bytes", "capacity_bytes", "Room for data on the cache devices that work."},
    {"cache_used_bytes", "used_bytes", "Cached data."},
    {"cache_dirty_bytes", "dirty_bytes", "Data that is not on its backing disk yet."},
    {"cache_written_bytes_total", "ssd_write_bytes", "Written to cache devices, journal included."},
};

static const struct metric client_metrics[] = {
    {"quota_bytes", "quota_bytes", "Room that no other client can take."},
    {"used_bytes", "used_bytes", "Cached data."},
    {"dirty_bytes", "dirty_bytes", "Data that is not on the backing disk yet."},
    {"dirty_age_seconds", "dirty_age_seconds", "No dirty data is older."},
    {"lost_bytes", "lost_bytes", "Dirty data that cannot be read back."},
    {"read_blocks_total", "read_blocks", "Blocks of 4 KiB that were read."},
    {"read_hit_blocks_total", "read_hit_blocks", "Those that needed no backing read."},
    {"write_blocks_total", "write_blocks", "Blocks of 4 KiB that were written."},
    {"failed_requests_total", "failed_requests", "Requests that were answered with an error."},
    {"target_misses_total", "target_misses", "Reads and writes slower than the latency target."},
    {"ssd_written_bytes_total", "ssd_write_bytes", "Written to cache devices."},
    {"backing_read_bytes_total", "backing_read_bytes", "Read from the backing disk."},
    {"backing_written_bytes_total", "backing_write_bytes", "Written to the backing disk."},
    {"backing_errors_total", "backing_errors", "Requests that the backing disk failed."},
};

static void print_head(const char *name, const char *help)
{
    printf("# HELP nbdcache_%s %s\n# TYPE nbdcache_%s %s\n", name, help, name,
           strstr(name, "_total") ? "counter" : "gauge");
}

static bool is_online(const json_t *object)
{
    return strcmp(json_text_at(object, "state"), "online") == 0;
}

/* A client's name has no character that a label would have to escape. */
static void print_metrics(const json_t *status)
{
    const json_t *cache = json_object_get(status, "cache"),
                 *clients = json_object_get(status, "clients");
    size_t index;
    json_t *client;
    print_head("cache_healthy", "1 if every cache device works.");
    printf("nbdcache_cache_healthy %d\n", is_online(cache));
    for (const struct metric *metric = cache_metrics;
         metric < cache_metrics + ARRAY_LENGTH(cache_metrics); metric++) {
        print_head(metric->name, metric->help);
        printf("nbdcache_%s %.17g\n", metric->name, json_real_at(cache, metric->key));
    }
    print_head("online", "1 if the client is served.");
    json_array_foreach (clients, index, client)
        printf("nbdcache_online{client=\"%s\"} %d\n", json_text_at(client, "name"),
               is_online(client));
    for (const struct metric *metric = client_metrics;
         metric < client_metrics + ARRAY_LENGTH(client_metrics); metric++) {
        print_head(metric->name, metric->help);
        json_array_foreach (clients, index, client)
            printf("nbdcache_%s{client=\"%s\"} %.17g\n", metric->name, json_text_at(client, "name"),
                   json_real_at(client, metric->key));
    }
}

int run_metrics(const struct arguments *arguments)
{
    return show_status(arguments, print_metrics);
}
