/*
 * Auto's own trials cover half and twice a client's space. All else comes from the client's curves:
 * the cache saves the reads that hit and, with write-back, the writes to blocks that are still
 * dirty.
 */
#include "view/disk_work.h"

#include <math.h>

#include "policy/curves/solver.h"

#define STEPS_PER_DOUBLING 8
#define DOUBLINGS_BELOW 10

double traffic_of(const json_t *client)
{
    return json_real_at(json_object_get(client, "curve"), "read_bytes") +
           json_real_at(json_object_get(client, "write_curve"), "write_bytes");
}

static double saved_by(const json_t *curve, const char *total, uint64_t space)
{
    double missed = 1;
    size_t index;
    json_t *point;
    json_array_foreach (json_object_get(curve, "points"), index, point)
        if (json_count_at(point, "bytes") <= space)
            missed = json_real_at(point, "miss_ratio");
    return (1 - missed) * json_real_at(curve, total);
}

static double saved_bytes(const json_t *client, uint64_t space)
{
    if (json_says(client, "write_policy", "off"))
        return 0;
    return saved_by(json_object_get(client, "curve"), "read_bytes", space) +
           (json_says(client, "write_policy", "wb")
                ? saved_by(json_object_get(client, "write_curve"), "write_bytes", space)
                : 0);
}

/* What it may hold of the present cache. A larger cache is taken to raise that in proportion. */
static uint64_t most_space(const json_t *whole, const json_t *client, uint64_t cache_bytes)
{
    if (json_says(whole, "partitioner", "static"))
        return min_u64(json_count_at(client, "quota_bytes"), cache_bytes);
    return min_u64(json_count_at(client, "max_bytes") ?: cache_bytes, cache_bytes);
}

static void take_savings(const json_t *client, uint64_t most, struct curve *curve)
{
    curve->count = 1;
    for (int below = DOUBLINGS_BELOW * STEPS_PER_DOUBLING; below >= 0; below--) {
        uint64_t space = (uint64_t)((double)most * exp2(-(double)below / STEPS_PER_DOUBLING));
        struct step step = {space, saved_bytes(client, space)};
        if (curve->count < ARRAY_LENGTH(curve->steps) && step.size > curve_top(curve).size &&
            step.value > curve_top(curve).value)
            curve->steps[curve->count++] = step;
    }
}

static void follow_curves(const json_t *whole, uint64_t cache_bytes, enum cache_scale scale,
                          struct work_shares *work)
{
    const json_t *clients = json_object_get(whole, "clients");
    size_t count = json_array_size(clients), index;
    struct curve *curves = must_calloc(count, sizeof(*curves));
    uint64_t *spaces = must_calloc(count, sizeof(*spaces));
    json_t *client;
    json_array_foreach (clients, index, client)
        take_savings(client, scaled_bytes(most_space(whole, client, cache_bytes), scale),
                     &curves[index]);
    if (count && scaled_bytes(cache_bytes, scale))
        solve_curves(curves, count, scaled_bytes(cache_bytes, scale), spaces);
    json_array_foreach (clients, index, client)
        work[index].at[scale] =
            1 - curve_at(&curves[index], spaces[index]) / fmax(traffic_of(client), 1);
    free(spaces);
    free(curves);
}

/* Beyond twice the space, the work is taken to fall by the same factor as the curves say. */
static void follow_trials(const json_t *trials, struct work_shares *work)
{
    double twice = json_real_at(trials, "twice");
    for (enum cache_scale scale = SCALE_FOUR; scale < SCALES; scale++)
        work->at[scale] = twice * fmin(work->at[scale] / fmax(work->at[SCALE_TWICE], 1e-9), 1);
    work->at[SCALE_HALF] = json_real_at(trials, "half");
    work->at[SCALE_NOW] = json_real_at(trials, "now");
    work->at[SCALE_TWICE] = twice;
}

struct work_shares *estimate_disk_work(const json_t *whole, uint64_t cache_bytes)
{
    const json_t *clients = json_object_get(whole, "clients");
    struct work_shares *work = must_calloc(json_array_size(clients), sizeof(*work));
    size_t index;
    json_t *client;
    for (enum cache_scale scale = 0; scale < SCALES; scale++)
        follow_curves(whole, cache_bytes, scale, work);
    json_array_foreach (clients, index, client)
        if (json_object_get(client, "trials") && !json_says(client, "write_policy", "off"))
            follow_trials(json_object_get(client, "trials"), &work[index]);
    return work;
}
