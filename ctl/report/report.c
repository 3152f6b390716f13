/* Brings live and simulated figures into the one shape that the page is drawn from. */
#include "report/report.h"

#include <sys/utsname.h>
#include <time.h>

#include "common/bounds.h"
#include "view/gain.h"
#include "view/sizing.h"
#include "view/text.h"

static json_t *pick(const json_t *object, const char *const *keys)
{
    json_t *copy = json_object();
    for (; *keys; keys++)
        if (json_object_get(object, *keys))
            json_object_set(copy, *keys, json_object_get(object, *keys));
    return copy;
}

static json_t *figures_of(const json_t *source, double disk_seconds)
{
    json_t *figures = pick(
        source, (const char *[]){"name", "read_blocks", "read_hit_blocks", "ssd_write_bytes",
                                 "quota_bytes", "used_bytes", "dirty_bytes", "write_policy",
                                 "curve", "history", "write_curve", "trials", "disk_work",
                                 "hit_ratios", "wait_seconds", "read", "write", "flush", NULL});
    json_put_real(figures, "disk_seconds", disk_seconds);
    return figures;
}

static void add_origin(json_t *report, const char *source)
{
    struct utsname host = {0};
    struct tm local;
    char date[64] = "";
    time_t now = time(NULL);
    uname(&host);
    if (localtime_r(&now, &local))
        strftime(date, sizeof(date), "%Y-%m-%d %H:%M %Z", &local);
    json_put_text(report, "source", source);
    json_put_text(report, "host", host.nodename);
    json_put_text(report, "date", date);
}

static json_t *plan_at(const json_t *client, double seconds)
{
    json_t *point = pick(client, (const char *[]){"quota_bytes", "write_policy", NULL});
    json_put_real(point, "seconds", seconds);
    return point;
}

json_t *report_of_daemon(json_t *status)
{
    json_t *report =
        pick(status, (const char *[]){"partitioner", "sizing", "health", "gain", "cache", NULL});
    json_t *clients = json_array(), *client;
    size_t index;
    json_array_foreach (json_object_get(status, "clients"), index, client) {
        json_t *history = json_object_get(client, "history");
        const json_t *last = json_array_get(history, json_array_size(history) - 1);
        double now = json_real_at(status, "uptime_seconds");
        /* The history was fetched after the status, and may be the newer. */
        if (json_real_at(last, "seconds") < now)
            json_array_append_new(history, plan_at(client, now));
        double disk_ns =
            json_real_at(client, "backing_read_ns") + json_real_at(client, "backing_write_ns");
        json_array_append_new(clients, figures_of(client, disk_ns / NS_PER_S));
    }
    add_origin(report, "daemon");
    json_put_count(report, "cache_bytes",
                   json_count_at(json_object_get(status, "cache"), "capacity_bytes"));
    json_put_real(report, "seconds", json_real_at(status, "uptime_seconds"));
    json_object_set_new(report, "clients", clients);
    return report;
}

static json_t *history_in(const json_t *run, size_t client)
{
    json_t *history = json_array(), *epoch;
    size_t index;
    json_array_foreach (json_object_get(run, "epochs"), index, epoch) {
        const json_t *plan = json_array_get(json_object_get(epoch, "clients"), client);
        if (plan)
            json_array_append_new(history, plan_at(plan, json_real_at(epoch, "seconds")));
    }
    json_array_append_new(history, plan_at(json_array_get(json_object_get(run, "clients"), client),
                                           json_real_at(run, "seconds")));
    return history;
}

static json_t *totals_of(const json_t *runs)
{
    json_t *totals = json_array(), *run;
    size_t index;
    json_array_foreach (runs, index, run) {
        const json_t *total = json_object_get(run, "total");
        json_t *figures = figures_of(total, json_real_at(total, "hdd_busy_seconds"));
        char *name = must_format("%s, %s", json_text_at(run, "partitioner"),
                                 size_at(run, "cache_bytes").text);
        json_put_text(figures, "name", name);
        json_array_append_new(totals, figures);
        free(name);
    }
    return totals;
}

/* Of several runs, the first is shown in detail. */
json_t *report_of_simulation(json_t *simulation)
{
    const json_t *runs = json_object_get(simulation, "runs");
    const json_t *run = runs ? json_array_get(runs, 0) : simulation;
    json_t *client;
    size_t index;
    if (!json_is_array(json_object_get(run, "epochs")) ||
        json_array_size(json_object_get(run, "clients")) > CLIENTS_MAX)
        return NULL;
    json_t *report = pick(run, (const char *[]){"partitioner", "cache_bytes", "seconds", NULL}),
           *clients = json_array();
    json_array_foreach (json_object_get(run, "clients"), index, client) {
        json_t *figures = figures_of(client, json_real_at(client, "hdd_busy_seconds"));
        json_object_set_new(figures, "history", history_in(run, index));
        json_array_append_new(clients, figures);
    }
    add_origin(report, "simulation");
    json_object_set_new(report, "gain", gain_of(json_object_get(run, "clients")));
    json_object_set_new(report, "clients", clients);
    if (json_array_size(runs) > 1)
        json_object_set_new(report, "runs", totals_of(runs));
    add_sizing(report, min_u64(json_count_at(run, "cache_bytes"), DISK_BYTES_MAX));
    return report;
}
