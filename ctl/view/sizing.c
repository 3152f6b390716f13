#include "view/sizing.h"

#include <math.h>

#include "common/units.h"
#include "policy/curves/solver.h"

/* A size is enough if eight times the present one would hit no more than this beyond it. */
#define TOLERANCE 0.02
#define CLEARLY_MORE 0.1
#define PRESENT 2U

static const struct {
    double factor;
    const char *key; /* in a client's hit ratios */
} sizes[] = {{0.25, NULL}, {0.5, "half"}, {1, "now"}, {2, "twice"}, {4, NULL}, {8, NULL}};

static double reads_of(const json_t *client)
{
    return json_real_at(json_object_get(client, "curve"), "read_bytes");
}

/* Its values are the bytes that are hit. */
static void take_curve(const json_t *client, struct curve *curve)
{
    size_t index;
    json_t *point;
    curve->count = 1;
    json_array_foreach (json_object_get(json_object_get(client, "curve"), "points"), index, point) {
        struct step step = {json_count_at(point, "bytes"),
                            (1 - json_real_at(point, "miss_ratio")) * reads_of(client)};
        if (curve->count < ARRAY_LENGTH(curve->steps) && step.size > curve_top(curve).size &&
            step.value > curve_top(curve).value)
            curve->steps[curve->count++] = step;
    }
}

static double hit_ratio_at(const json_t *clients, const struct curve *curves, uint64_t bytes,
                           const char *key)
{
    size_t count = json_array_size(clients), index;
    uint64_t *shares = must_calloc(count, sizeof(*shares));
    double hits = 0, reads = 0;
    json_t *client;
    solve_curves(curves, count, bytes, shares);
    json_array_foreach (clients, index, client) {
        double own = curve_at(&curves[index], shares[index]);
        hits += own;
        reads += reads_of(client);
        if (!key || reads_of(client) <= 0)
            continue;
        if (!json_object_get(client, "hit_ratios"))
            json_object_set_new(client, "hit_ratios", json_object());
        json_put_real(json_object_get(client, "hit_ratios"), key, own / reads_of(client));
    }
    free(shares);
    return reads > 0 ? hits / reads : -1;
}

static char *advise(const double *ratios, size_t enough, uint64_t cache_bytes)
{
    struct short_text size = size_text((uint64_t)((double)cache_bytes * sizes[enough].factor));
    double now = 100 * ratios[PRESENT], then = 100 * ratios[enough];
    if (now < 0)
        return must_strdup("There have been no reads to judge the cache's size by.");
    if (enough > PRESENT)
        return must_format("A larger cache would help: one of %s would hit about %.0f%% of reads, "
                           "against %.0f%% at this size.",
                           size.text, then, now);
    if (enough == PRESENT)
        return must_format(
            "The cache's size fits: it can hit about %.0f%% of reads. Half of it would hit "
            "%.0f%%, and a larger one would add little.",
            now, 100 * ratios[PRESENT - 1]);
    return must_format("A larger cache would not help the reads so far: one of %s would hit about "
                       "%.0f%% of them, against %.0f%% at this size. The rest is room for writes.",
                       size.text, then, now);
}

/* Adds a caveat if the cache beats its curves, which ignore read-ahead. It owns `advice`. */
static char *qualify(char *advice, const json_t *clients, double estimate)
{
    double reads = 0, hits = 0;
    for (size_t i = 0; i < json_array_size(clients); i++) {
        reads += json_real_at(json_array_get(clients, i), "read_blocks");
        hits += json_real_at(json_array_get(clients, i), "read_hit_blocks");
    }
    if (estimate < 0 || reads <= 0 || hits / reads < estimate + CLEARLY_MORE)
        return advice;
    char *longer =
        must_format("%s That is for plain LRU. This cache does better, with %.0f%%, so its "
                    "size matters less; 'nbdcachectl simulate' can tell how much.",
                    advice, 100 * hits / reads);
    free(advice);
    return longer;
}

void add_sizing(json_t *whole, uint64_t cache_bytes)
{
    const json_t *clients = json_object_get(whole, "clients");
    struct curve *curves = must_calloc(json_array_size(clients), sizeof(*curves));
    double ratios[ARRAY_LENGTH(sizes)];
    json_t *rows = json_array();
    size_t enough = 0;
    for (size_t i = 0; i < json_array_size(clients); i++)
        take_curve(json_array_get(clients, i), &curves[i]);
    for (size_t i = 0; i < ARRAY_LENGTH(sizes); i++) {
        uint64_t bytes = (uint64_t)((double)cache_bytes * sizes[i].factor);
        ratios[i] = json_array_size(clients) && bytes
                        ? hit_ratio_at(clients, curves, bytes, sizes[i].key)
                        : -1;
        if (ratios[i] >= 0)
            json_array_append_new(rows, json_pack("{s:I, s:f}", "cache_bytes", (json_int_t)bytes,
                                                  "hit_ratio", ratios[i]));
    }
    while (ratios[enough] < ratios[ARRAY_LENGTH(sizes) - 1] - TOLERANCE)
        enough++;
    enough = ratios[PRESENT] < 0 ? PRESENT : enough;
    char *advice = qualify(advise(ratios, enough, cache_bytes), clients, ratios[PRESENT]);
    json_object_set_new(whole, "sizing",
                        json_pack("{s:s, s:I, s:o}", "advice", advice, "enough_bytes",
                                  (json_int_t)((double)cache_bytes * sizes[enough].factor), "sizes",
                                  rows));
    free(advice);
    free(curves);
}
