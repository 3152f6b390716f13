#include "policy/curves/curve.h"

#include <math.h>

#define SUB_BUCKET_BITS 5U

static size_t bucket_of(uint64_t distance)
{
    if (distance >> (SUB_BUCKET_BITS + 1) == 0)
        return distance;
    unsigned shift = 63 - (unsigned)__builtin_clzll(distance) - SUB_BUCKET_BITS;
    return min_u64(((size_t)shift << SUB_BUCKET_BITS) + (distance >> shift), DISTANCE_BUCKETS - 1);
}

void reuses_add(struct reuses *reuses, const struct access *access)
{
    bool is_write = access->entry->was_write;
    reuses->sampled[is_write] += access->weight;
    if (access->kind == ACCESS_CR || access->kind == ACCESS_CW)
        return;
    struct bucket *bucket = &reuses->by_write[is_write][bucket_of(access->distance)];
    bucket->weight += access->weight;
    bucket->farthest = max_u64(bucket->farthest, access->distance);
}

void reuses_fade(struct reuses *reuses, double factor, double least_weight)
{
    for (int is_write = 0; is_write < 2; is_write++) {
        reuses->sampled[is_write] *= factor;
        reuses->touched[is_write] *= factor;
        for (size_t i = 0; i < DISTANCE_BUCKETS; i++) {
            struct bucket *bucket = &reuses->by_write[is_write][i];
            bucket->weight *= factor;
            if (bucket->weight < least_weight)
                *bucket = (struct bucket){0};
        }
    }
}

void curve_of(const struct reuses *reuses, enum curve_kind kind, struct curve *curve)
{
    static const struct bucket none = {0};
    double total = reuses->touched[0] + (kind == CURVE_READS ? 0 : reuses->touched[1]);
    /* A sample misjudges mostly the hottest blocks, so its error goes to the nearest distance. */
    double hits = reuses->touched[0] - reuses->sampled[0];
    if (kind == CURVE_ALL)
        hits += reuses->touched[1] - reuses->sampled[1];
    curve->steps[0] = (struct step){0, 0};
    curve->count = 1;
    for (size_t i = 0; i < DISTANCE_BUCKETS; i++) {
        const struct bucket *reads = &reuses->by_write[0][i];
        const struct bucket *writes = kind == CURVE_ALL ? &reuses->by_write[1][i] : &none;
        hits += reads->weight + writes->weight;
        if (reads->weight + writes->weight > 0 && hits > 0)
            curve->steps[curve->count++] = (struct step){
                max_u64(reads->farthest, writes->farthest) + 1, fmin(hits / total, 1)};
    }
}

double curve_at(const struct curve *curve, uint64_t size)
{
    size_t index = curve->count - 1;
    while (curve->steps[index].size > size)
        index--;
    return curve->steps[index].value;
}

uint64_t curve_size_for(const struct curve *curve, double value)
{
    for (size_t i = 0; i < curve->count; i++)
        if (curve->steps[i].value >= value)
            return curve->steps[i].size;
    return UINT64_MAX;
}
