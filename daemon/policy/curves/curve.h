/*
 * Turns reuse distances into the hit ratio of an LRU cache of any size.
 *
 * An access hits in an LRU cache exactly if its reuse distance is less than the cache's size. So
 * the reuses are counted in buckets by distance, and the running sum of the buckets is the curve. A
 * bucket counts from its greatest distance on, so rounding never makes a size look better than it
 * is.
 */
#pragma once

#include "policy/curves/reuse.h"

/* Exact below 64, and then 32 to each doubling. */
#define DISTANCE_BUCKETS 1184U

struct bucket {
    double weight;
    uint64_t farthest;
};

struct reuses {
    struct bucket by_write[2][DISTANCE_BUCKETS];
    double sampled[2], touched[2]; /* estimated and true accesses, of reads and of writes */
};

enum curve_kind {
    CURVE_ALL,    /* any reuse is a hit, among all accesses */
    CURVE_USEFUL, /* only reads are hits, among all accesses */
    CURVE_READS,  /* only reads are hits, among reads */
};

struct step {
    uint64_t size;
    double value;
};

/* Ascending in size and value, from size 0. The value holds until the next step. */
struct curve {
    size_t count;
    struct step steps[DISTANCE_BUCKETS + 1];
};

void reuses_add(struct reuses *reuses, const struct access *access);
/* Buckets that fall under `least_weight` are emptied. */
void reuses_fade(struct reuses *reuses, double factor, double least_weight);
void curve_of(const struct reuses *reuses, enum curve_kind kind, struct curve *curve);

double curve_at(const struct curve *curve, uint64_t size);
/* The smallest size with that value, or UINT64_MAX. */
uint64_t curve_size_for(const struct curve *curve, double value);

static inline struct step curve_top(const struct curve *curve)
{
    return curve->steps[curve->count - 1];
}
