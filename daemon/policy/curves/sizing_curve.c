#include "policy/curves/sizing_curve.h"

#include <math.h>

void sizing_curve_add(struct sizing_curve *sizing_curve, const struct access *read)
{
    sizing_curve->sampled_reads += read->weight;
    if (read->kind == ACCESS_CR || read->kind == ACCESS_CW || read->kind == ACCESS_WAR)
        return;
    uint64_t step =
        (uint64_t)ceil(log2((double)read->distance + 1) * SIZING_CURVE_STEPS_PER_DOUBLING);
    sizing_curve->hits[min_u64(step, SIZING_CURVE_STEPS - 1)] += read->weight;
}

void sizing_curve_age(struct sizing_curve *sizing_curve, uint64_t elapsed_ns)
{
    double factor = exp2(-(double)elapsed_ns / NS_PER_DAY);
    sizing_curve->reads *= factor;
    sizing_curve->sampled_reads *= factor;
    for (unsigned step = 0; step < SIZING_CURVE_STEPS; step++)
        sizing_curve->hits[step] *= factor;
}

uint64_t sizing_curve_size(unsigned step)
{
    return (uint64_t)exp2((double)step / SIZING_CURVE_STEPS_PER_DOUBLING);
}

void sizing_curve_hit_ratios(const struct sizing_curve *sizing_curve,
                             double ratios[SIZING_CURVE_STEPS])
{
    /* As in curve_of, the sample's error goes to the nearest distance that has any reuse. */
    double error = sizing_curve->reads - sizing_curve->sampled_reads, hits = 0;
    for (unsigned step = 0; step < SIZING_CURVE_STEPS; step++) {
        hits += sizing_curve->hits[step];
        ratios[step] = hits > 0 ? fmin(fmax((hits + error) / sizing_curve->reads, 0), 1) : 0;
    }
}
