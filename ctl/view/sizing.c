#include "view/sizing.h"

#include <math.h>

#include "policy/curves/solver.h"
#include "view/advice.h"

/* A size is enough if eight times the present one would hit no more than this beyond it. */
#define TOLERANCE 0.02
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
    json_t *sizing =
        json_pack("{s:I, s:o}", "enough_bytes",
                  (json_int_t)((double)cache_bytes * sizes[enough].factor), "sizes", rows);
    add_advice(sizing, whole, cache_bytes);
    json_object_set_new(whole, "sizing", sizing);
    free(curves);
}
