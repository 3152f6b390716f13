#include "report/plots.h"

#include <math.h>

#include "common/plan/plan.h"

#define CURVE_BELOW 256
#define CURVE_BEYOND 8
#define STRIP_HEIGHT 7

static double greatest(const json_t *items, const char *key)
{
    double most = 0;
    for (size_t i = 0; i < json_array_size(items); i++)
        most = fmax(most, json_real_at(json_array_get(items, i), key));
    return most;
}

static double bytes_at(const json_t *object, const char *key)
{
    return (double)min_u64(json_count_at(object, key), TIB << 20);
}

void plot_curve(FILE *stream, const json_t *client, double cache_bytes)
{
    const json_t *curve = json_object_get(client, "curve");
    cache_bytes = fmin(fmax(cache_bytes, 1), 0x1p50);
    struct chart chart = {stream,
                          440,
                          220,
                          {"space for this client", UNIT_BYTES, cache_bytes / CURVE_BELOW,
                           cache_bytes * CURVE_BEYOND},
                          {"reads missed", UNIT_SHARE, 0, 1}};
    size_t index;
    json_t *point;
    if (json_real_at(curve, "read_bytes") <= 0) {
        fputs("<p class=\"note\">It has read nothing, so it has no miss-ratio curve.</p>\n",
              stream);
        return;
    }
    chart_begin(&chart, "Miss-ratio curve");
    chart_steps_begin(&chart, 0, 1);
    json_array_foreach (json_object_get(curve, "points"), index, point)
        chart_step(&chart, json_real_at(point, "bytes"), json_real_at(point, "miss_ratio"));
    chart_steps_end(&chart, chart.x.most);
    chart_mark(&chart, cache_bytes, "mark", 2, "whole cache");
    chart_mark(&chart, bytes_at(client, "used_bytes"), "mark held", 1, "holds");
    chart_mark(&chart, bytes_at(client, "quota_bytes"), "mark quota", 0, "quota");
    chart_end(&chart);
}

static void plot_policies(const struct chart *chart, const json_t *history, double seconds)
{
    for (size_t first = 0, end = 0; first < json_array_size(history); first = end) {
        const char *policy = json_text_at(json_array_get(history, first), "write_policy");
        while (end < json_array_size(history) &&
               json_says(json_array_get(history, end), "write_policy", policy))
            end++;
        double left = chart_x(chart, json_real_at(json_array_get(history, first), "seconds"));
        double right = chart_x(chart, end < json_array_size(history)
                                          ? json_real_at(json_array_get(history, end), "seconds")
                                          : seconds);
        fputs("<rect class=\"", chart->stream);
        write_escaped(chart->stream, policy);
        fprintf(chart->stream, "\" x=\"%.1f\" y=\"%.0f\" width=\"%.1f\" height=\"%d\"/>\n", left,
                chart_y(chart, 0) + 3, fmax(right - left, 2), STRIP_HEIGHT);
    }
}

void plot_history(FILE *stream, const json_t *client, double seconds)
{
    const json_t *history = json_object_get(client, "history"), *first = json_array_get(history, 0);
    struct chart chart = {stream,
                          440,
                          220,
                          {"time, and the write policy", UNIT_SECONDS, 0, seconds},
                          {"quota", UNIT_BYTES, 0, fmax(greatest(history, "quota_bytes"), MIB)}};
    size_t index;
    json_t *point;
    if (!first)
        return;
    chart_begin(&chart, "Quota and write policy over time");
    plot_policies(&chart, history, seconds);
    chart_steps_begin(&chart, json_real_at(first, "seconds"), json_real_at(first, "quota_bytes"));
    json_array_foreach (history, index, point)
        chart_step(&chart, json_real_at(point, "seconds"), json_real_at(point, "quota_bytes"));
    chart_steps_end(&chart, seconds);
    chart_end(&chart);
}

void plot_costs(FILE *stream, const json_t *items)
{
    struct chart chart = {stream,
                          440,
                          300,
                          {"written to the SSD", UNIT_BYTES, 0, greatest(items, "ssd_write_bytes")},
                          {"disk time", UNIT_SECONDS, 0, greatest(items, "disk_seconds")}};
    chart_begin(&chart, "Disk time against SSD writes");
    for (size_t i = json_array_size(items); i-- > 0;) {
        const json_t *item = json_array_get(items, i);
        fprintf(stream, "<g class=\"dot\" transform=\"translate(%.1f %.1f)\"><title>",
                chart_x(&chart, json_real_at(item, "ssd_write_bytes")),
                chart_y(&chart, json_real_at(item, "disk_seconds")));
        write_escaped(stream, json_text_at(item, "name"));
        fprintf(stream,
                "</title><circle r=\"9\"/><text y=\"4\" text-anchor=\"middle\">%zu</text></g>\n",
                i + 1);
    }
    chart_end(&chart);
}
