#include "policy/outlook.h"

#include <math.h>

void outlook_add(struct outlook *outlook, const struct access *read)
{
    outlook->sampled_reads += read->weight;
    if (read->kind == ACCESS_CR)
        return;
    uint64_t step = (uint64_t)ceil(log2((double)read->distance + 1) * OUTLOOK_STEPS_PER_DOUBLING);
    outlook->hits[min_u64(step, OUTLOOK_STEPS - 1)] += read->weight;
}

void outlook_age(struct outlook *outlook, uint64_t elapsed_ns)
{
    double factor = exp2(-(double)elapsed_ns / NS_PER_DAY);
    outlook->reads *= factor;
    outlook->sampled_reads *= factor;
    for (unsigned step = 0; step < OUTLOOK_STEPS; step++)
        outlook->hits[step] *= factor;
}

uint64_t outlook_size(unsigned step)
{
    return (uint64_t)exp2((double)step / OUTLOOK_STEPS_PER_DOUBLING);
}

void outlook_hit_ratios(const struct outlook *outlook, double ratios[OUTLOOK_STEPS])
{
    /* As in curve_of, the sample's error goes to the nearest distance that has any reuse. */
    double error = outlook->reads - outlook->sampled_reads, hits = 0;
    for (unsigned step = 0; step < OUTLOOK_STEPS; step++) {
        hits += outlook->hits[step];
        ratios[step] = hits > 0 ? fmin(fmax((hits + error) / outlook->reads, 0), 1) : 0;
    }
}
