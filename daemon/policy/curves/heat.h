/*
 * Counts the requests to each 1 MiB bin of a disk, for the partitioners that cache whole bins (vFRM
 * and GREM). A bin has its counts of the last HEAT_EPOCHS epochs, and a long-term frequency that
 * fades by a factor each epoch. Memory is bounded by forgetting the least frequent bins that are
 * not cached.
 */
#pragma once

#include "common/plan/plan.h"

#define HEAT_EPOCHS 8U

enum zone {
    ZONE_NONE,
    ZONE_PRIVATE, /* GREM's long-term zone */
    ZONE_PUBLIC,  /* its short-term zone */
    ZONE_MINIMUM, /* within the client's `min`, whatever the scheme says */
};

struct bin {
    uint64_t number;
    uint32_t requests[HEAT_EPOCHS]; /* in the last epoch, the one before, ... */
    uint32_t open_requests;         /* in the epoch that is running */
    uint64_t bytes, open_bytes;
    double frequency;
    enum zone zone;
};

struct heat {
    struct bin *bins;
    size_t count, room;
    void *places;
};

/* Bins beyond `most_bins` go unnoticed until the next epoch has made room. */
void heat_observe(struct heat *heat, const struct sample *sample, size_t most_bins);
/* Keeps the cached bins, and of the others the most frequent, up to `kept_bins`. */
void heat_end_epoch(struct heat *heat, double aging, size_t kept_bins);
void heat_clear(struct heat *heat);
/* Tai's equations 18 to 20. */
double bin_temperature(const struct bin *bin);
