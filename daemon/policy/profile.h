/*
 * A profile is what the planner knows of one client's requests: its reuse distances, the curves
 * that follow from them, and the figures of its last busy epoch. It outlasts a change of
 * partitioner. Its memory is bounded, because it follows at most PROFILE_ENTRIES blocks and a
 * limited number of bins.
 */
#pragma once

#include "policy/curves/curve.h"
#include "policy/curves/heat.h"
#include "policy/curves/sizing_curve.h"
#include "policy/settings.h"

#define PROFILE_ENTRIES 8192U

struct profile {
    uint64_t serial;
    struct reuse reuse;
    struct reuses reuses; /* earlier epochs fade */
    struct sizing_curve sizing_curve;
    struct sizing_curve overwrite_curve; /* the same for writes, which an overwrite hits */
    struct heat heat;

    /* These describe the last epoch that had requests. */
    double classes[ACCESS_CLASSES];
    double accesses, reused_blocks;
    double lru_hits, fifo_hits; /* in a cache of `quota` blocks */
    bool epoch_is_over;
    unsigned idle_epochs;

    uint64_t quota;
    double fifo_inserts;
    struct client_counters counters; /* at the end of the last epoch */
    double disk_latency_ns;
};

struct profile *profile_new(uint64_t serial);
void profile_free(struct profile *profile);
void profile_observe(struct profile *profile, const struct policy_settings *settings,
                     const struct sample *sample, uint32_t block_bytes);
void profile_end_epoch(struct profile *profile, const struct client_counters *counters);
