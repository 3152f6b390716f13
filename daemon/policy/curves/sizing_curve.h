/*
 * The sizing curve says how many of a client's reads an LRU cache of any size would have hit. It is
 * for choosing an SSD, so it halves its counts in a day, while the curves that plan an epoch forget
 * within minutes. A second one takes writes for its reads, and counts overwrites as hits.
 */
#pragma once

#include "policy/curves/reuse.h"

#define SIZING_CURVE_STEPS_PER_DOUBLING 8U
#define SIZING_CURVE_STEPS (36 * SIZING_CURVE_STEPS_PER_DOUBLING)

/* Starts zeroed. */
struct sizing_curve {
    double reads, sampled_reads;     /* in cache blocks */
    double hits[SIZING_CURVE_STEPS]; /* that this step's size adds */
};

/* The caller adds to `reads`; this is for those in the sample. */
void sizing_curve_add(struct sizing_curve *sizing_curve, const struct access *read);
void sizing_curve_age(struct sizing_curve *sizing_curve, uint64_t elapsed_ns);
/* In cache blocks. */
uint64_t sizing_curve_size(unsigned step);
void sizing_curve_hit_ratios(const struct sizing_curve *sizing_curve,
                             double ratios[SIZING_CURVE_STEPS]);
