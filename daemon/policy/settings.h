/*
 * The settings that steer planning, for the cache and for each client, and the way to find a
 * partitioner by its name. A parameter's name is also its key in the config, so it must not change.
 */
#pragma once

#include "common/plan/plan.h"

/* Each row has the name, default, least and most. Defaults follow the papers where they can. */
#define POLICY_PARAMETERS(X)                                                                       \
    X(history, 0.5, 0, 0.99)                                                                       \
    X(wear_price, 6, 0.001, 1e6)                                                                   \
    X(min_blocks, 1000, 0, 1e12)                                                                   \
    X(write_threshold, 0.5, 0, 1)                                                                  \
    X(hybrid_reserved, 0.5, 0, 1)                                                                  \
    X(wss_tolerance, 0.01, 0, 1)                                                                   \
    X(reuse_count, 1, 0, 254)                                                                      \
    X(slo_probability, 0.05, 0, 1)                                                                 \
    X(private_share, 0.5, 0, 1)                                                                    \
    X(aging_epochs, 8, 1, 1e6)                                                                     \
    X(grem_aging, 0.9, 0, 1)                                                                       \
    X(grem_alpha, 0.35, 0, 1)                                                                      \
    X(grem_beta, 0.6, 0, 1e6)                                                                      \
    X(grem_gamma, 1.2, 0, 1e6)                                                                     \
    X(grem_min_zone, 0.1, 0, 0.5)                                                                  \
    X(lmst_strict_ms, 10, 0, 1e6)                                                                  \
    X(lmst_hot, 2, 0, 1e9)                                                                         \
    X(lmst_cold, 0.5, 0, 1e9)                                                                      \
    X(lmst_alpha, 0.3, 0, 100)

#define POLICY_FIELD(name, initial, least, most) double name;
#define POLICY_DEFAULT(name, initial, least, most) .name = (initial),

struct partitioner;

struct policy_settings {
    const struct partitioner *partitioner;
    uint64_t epoch_ns;
    bool plain;
    bool lend; /* space beyond a quota may be used while nobody else needs it */
    POLICY_PARAMETERS(POLICY_FIELD)
};

struct client_settings {
    struct amount min, max;
    double weight;
    enum write_policy write_policy;
    enum eviction eviction;
    uint64_t latency_target_ns; /* 0: none */
};

#define CLIENT_DEFAULT_SETTINGS ((struct client_settings){.max.share = 1, .weight = 1})

struct policy_settings policy_default_settings(void);
/* Gives NULL past the last one. */
const struct partitioner *partitioner_at(size_t index);
const struct partitioner *partitioner_find(const char *name);
const char *partitioner_name(const struct partitioner *partitioner);
