#include "simulate/tables.h"

#include <stdio.h>

#include "cli/output.h"
#include "common/units.h"

static void print_line(const char *label, const char *size, const json_t *figures)
{
    char percent[8];
    printf("%-28s %8s %9s %11.1f %11s\n", label, size,
           percent_text(json_count_at(figures, "read_hit_blocks"),
                        json_count_at(figures, "read_blocks"), percent),
           json_real_at(figures, "hdd_busy_seconds"),
           size_text(json_count_at(figures, "ssd_write_bytes")).text);
}

void print_latencies(const json_t *clients)
{
    size_t index;
    json_t *client;
    printf("\n%-28s %12s %12s %14s\n", "CLIENT", "READ P99/us", "WRITE P99/us", "TARGET MISSES");
    json_array_foreach (clients, index, client)
        printf("%-28s %12.0f %12.0f %14.0f\n", json_text_at(client, "name"),
               json_real_at(json_object_get(client, "read"), "p99_us"),
               json_real_at(json_object_get(client, "write"), "p99_us"),
               json_real_at(client, "target_misses"));
}

void print_runs(const json_t *runs)
{
    bool is_single = json_array_size(runs) == 1;
    size_t index;
    json_t *item;
    printf("%-28s %8s %9s %11s %11s\n", is_single ? "CLIENT" : "PARTITIONER",
           is_single ? "QUOTA" : "CACHE", "READ HITS", "DISK TIME/s", "SSD WRITES");
    json_array_foreach (is_single ? json_object_get(json_array_get(runs, 0), "clients") : NULL,
                        index, item)
        print_line(json_text_at(item, "name"),
                   size_text(json_count_at(item, "mean_quota_bytes")).text, item);
    json_array_foreach (runs, index, item)
        print_line(is_single ? "total" : json_text_at(item, "partitioner"),
                   size_text(json_count_at(item, "cache_bytes")).text,
                   json_object_get(item, "total"));
}
