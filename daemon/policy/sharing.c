#include "policy/sharing.h"

#include <math.h>
#include <stdlib.h>

#include "common/memory.h"
#include "policy/curves/solver.h"

#define BISECTIONS 200
/*
 * A sampled distance is raised by so many standard deviations, because an LRU cache that is just
 * too small for a loop hits nothing.
 */
#define SAMPLING_MARGIN 2

static uint64_t set_quotas(struct planning *planning, double level, const double *claims,
                           const uint64_t *ceilings)
{
    uint64_t total = 0;
    for (size_t i = 0; i < planning->count; i++) {
        struct plan_client *client = &planning->clients[i];
        uint64_t ceiling = ceilings ? min_u64(ceilings[i], client->max) : client->max;
        client->plan->quota_blocks =
            max_u64(client->min, (uint64_t)fmin(level * claims[i], (double)ceiling));
        total += client->plan->quota_blocks;
    }
    return total;
}

void share_out(struct planning *planning, uint64_t total, const double *claims,
               const uint64_t *ceilings)
{
    double low = 0, high = 0x1p100;
    for (int i = 0; i < BISECTIONS; i++) {
        double middle = (low + high) / 2;
        if (set_quotas(planning, middle, claims, ceilings) <= total)
            low = middle;
        else
            high = middle;
    }
    set_quotas(planning, low, claims, ceilings);
}

void hold_to_quotas(struct planning *planning)
{
    for (size_t i = 0; i < planning->count && !planning->settings->lend; i++)
        planning->clients[i].plan->limit_blocks = planning->clients[i].plan->quota_blocks;
}

/* Gives `min_blocks`, cut down so that the floors never take over half of a small cache. */
static uint64_t floor_of(const struct planning *planning, const struct plan_client *client)
{
    uint64_t spare = planning->capacity;
    /* Such a client starts from the common pool when it wakes up. */
    if (planning->settings->partitioner->lends_idle_floor && planning->settings->lend &&
        client->profile->idle_epochs > 0)
        return client->min;
    for (size_t i = 0; i < planning->count; i++)
        spare -= planning->clients[i].min;
    uint64_t least = min_u64((uint64_t)planning->settings->min_blocks, spare / 2 / planning->count);
    return min_u64(max_u64(client->min, least), client->max);
}

void raise_minimums(struct planning *planning)
{
    uint64_t *floors = must_calloc(planning->count, sizeof(*floors));
    for (size_t i = 0; i < planning->count; i++)
        floors[i] = floor_of(planning, &planning->clients[i]);
    for (size_t i = 0; i < planning->count; i++)
        planning->clients[i].min = floors[i];
    free(floors);
}

double activity_of(const struct plan_client *client)
{
    return ldexp(1, -(int)min_u64(client->profile->idle_epochs, 40));
}

void share_by_demand(struct planning *planning, uint64_t (*demand)(const struct planning *planning,
                                                                   struct plan_client *client))
{
    uint64_t *demands = must_calloc(planning->count, sizeof(*demands));
    double *claims = must_calloc(planning->count, sizeof(*claims));
    raise_minimums(planning);
    for (size_t i = 0; i < planning->count; i++) {
        struct plan_client *client = &planning->clients[i];
        demands[i] = demand(planning, client);
        claims[i] = (double)demands[i] * client->weight * activity_of(client);
    }
    share_out(planning, planning->capacity, claims, demands);
    hold_to_quotas(planning);
    free(demands);
    free(claims);
}

void plan_client_curve(const struct plan_client *client, enum curve_kind kind, struct curve *curve)
{
    double rate = client->profile->reuse.rate;
    curve_of(&client->profile->reuses, kind, curve);
    for (struct step *step = curve->steps; step < curve->steps + curve->count; step++)
        step->size += (uint64_t)(SAMPLING_MARGIN * sqrt((double)step->size * (1 - rate) / rate));
}

uint64_t working_set_of(const struct planning *planning, const struct curve *curve)
{
    return curve_size_for(curve, curve_top(curve).value - planning->settings->wss_tolerance);
}

static void bound_curve(struct curve *curve, const struct plan_client *client, double worth)
{
    size_t kept = 1;
    curve->steps[0] = (struct step){client->min, curve_at(curve, client->min) * worth};
    for (size_t i = 1; i < curve->count; i++)
        if (curve->steps[i].size > client->min && curve->steps[i].size <= client->max)
            curve->steps[kept++] =
                (struct step){curve->steps[i].size, curve->steps[i].value * worth};
    curve->count = kept;
}

void share_by_curves(struct planning *planning, enum curve_kind kind,
                     double (*worth)(const struct plan_client *client))
{
    struct curve *curves = must_calloc(planning->count, sizeof(*curves));
    uint64_t *sizes = must_calloc(planning->count, sizeof(*sizes)), wanted = 0;
    raise_minimums(planning);
    for (size_t i = 0; i < planning->count; i++) {
        const struct plan_client *client = &planning->clients[i];
        plan_client_curve(client, kind, &curves[i]);
        sizes[i] = min_u64(max_u64(curve_top(&curves[i]).size, client->min), client->max);
        wanted += sizes[i];
        bound_curve(&curves[i], client,
                    client->weight * activity_of(client) * (worth ? worth(client) : 1));
    }
    if (wanted > planning->capacity)
        solve_curves(curves, planning->count, planning->capacity, sizes);
    for (size_t i = 0; i < planning->count; i++) {
        struct plan_client *client = &planning->clients[i];
        client->plan->quota_blocks = sizes[i];
        plan_client_curve(client, kind, &curves[i]);
        plan_client_explain(client, "its reuses reach over %.1f MiB, and %s; this size hits %.0f%%",
                            blocks_in_mib(planning, curve_top(&curves[i]).size),
                            wanted > planning->capacity ? "not all clients fit" : "all clients fit",
                            100 * curve_at(&curves[i], sizes[i]));
    }
    hold_to_quotas(planning);
    free(curves);
    free(sizes);
}
