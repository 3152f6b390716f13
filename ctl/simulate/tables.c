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

static double p99_us(const json_t *figures, const char *kind)
{
    return json_real_at(json_object_get(figures, kind), "p99_us");
}

static void print_waiting_line(const char *label, const char *size, const json_t *figures)
{
    printf("%-28s %8s %10.3f %12.0f %12.0f %12.0f %14.0f\n", label, size,
           json_real_at(figures, "wait_seconds"), p99_us(figures, "read"), p99_us(figures, "write"),
           p99_us(figures, "flush"), json_real_at(figures, "target_misses"));
}

static void print_lines(const json_t *runs,
                        void (*print)(const char *label, const char *size, const json_t *figures))
{
    bool is_single = json_array_size(runs) == 1;
    size_t index;
    json_t *item;
    json_array_foreach (is_single ? json_object_get(json_array_get(runs, 0), "clients") : NULL,
                        index, item)
        print(json_text_at(item, "name"), size_text(json_count_at(item, "mean_quota_bytes")).text,
              item);
    json_array_foreach (runs, index, item)
        print(is_single ? "total" : json_text_at(item, "partitioner"),
              size_text(json_count_at(item, "cache_bytes")).text, json_object_get(item, "total"));
}

void print_runs(const json_t *runs, bool with_waiting)
{
    bool is_single = json_array_size(runs) == 1;
    const char *label = is_single ? "CLIENT" : "PARTITIONER", *size = is_single ? "QUOTA" : "CACHE";
    printf("%-28s %8s %9s %11s %11s\n", label, size, "READ HITS", "DISK TIME/s", "SSD WRITES");
    print_lines(runs, print_line);
    if (!with_waiting)
        return;
    printf("\n%-28s %8s %10s %12s %12s %12s %14s\n", label, size, "WAITING/s", "READ P99/us",
           "WRITE P99/us", "FLUSH P99/us", "TARGET MISSES");
    print_lines(runs, print_waiting_line);
}
