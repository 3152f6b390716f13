#include "policy/auto/lru_shares.h"

#include <math.h>
#include <stdlib.h>

#include "common/memory.h"
#include "policy/sharing.h"

#define BISECTIONS 32
#define AGE_LOG_MAX 64.0

/* A stack of blocks grows by one with each access that misses at its present size. */
static uint64_t distinct_blocks(const struct curve *curve, double accesses, uint64_t most)
{
    const struct step *step = curve->steps, *last = curve->steps + curve->count - 1;
    for (; step < last && (1 - step->value) * accesses > (double)(step[1].size - step->size);
         step++)
        accesses -= (double)(step[1].size - step->size) / (1 - step->value);
    return (uint64_t)fmin((double)step->size + (1 - step->value) * accesses, (double)most);
}

/* The engine lets the blocks of a client with twice the weight grow twice as old. */
static double pace_of(const struct plan_client *client)
{
    const struct reuses *reuses = &client->profile->reuses;
    return (reuses->touched[0] + reuses->touched[1]) * client->weight * activity_of(client);
}

static bool fit(const struct planning *planning, const struct curve *curves, double age,
                uint64_t *shares)
{
    uint64_t total = 0;
    for (size_t i = 0; i < planning->count; i++) {
        const struct plan_client *client = &planning->clients[i];
        shares[i] = distinct_blocks(&curves[i], age * pace_of(client), client->max);
        total += shares[i];
    }
    return total <= planning->capacity;
}

void lru_shares(const struct planning *planning, uint64_t *shares)
{
    struct curve *curves = must_calloc(planning->count, sizeof(*curves));
    double low = -AGE_LOG_MAX, high = AGE_LOG_MAX;
    for (size_t i = 0; i < planning->count; i++)
        curve_of(&planning->clients[i].profile->reuses, CURVE_ALL, &curves[i]);
    for (int i = 0; i < BISECTIONS; i++) {
        double middle = (low + high) / 2;
        *(fit(planning, curves, exp2(middle), shares) ? &low : &high) = middle;
    }
    fit(planning, curves, exp2(low), shares);
    free(curves);
}

uint64_t size_within(const struct plan_client *client, uint64_t share, double factor)
{
    struct curve curve;
    curve_of(&client->profile->reuses, CURVE_READS, &curve);
    return min_u64(curve_size_for(&curve, 1 - factor * (1 - curve_at(&curve, share))), share);
}
