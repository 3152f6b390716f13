/* What a partitioner works with. It sets each client's quota, and may change the other defaults. */
#pragma once

#include "policy/planner.h"
#include "policy/profile.h"

/* Sizes are in cache blocks. */
struct plan_client {
    struct planned_client *planned;
    struct client_plan *plan;
    struct profile *profile;
    uint64_t min, max; /* the minimums fit together */
    double weight;
    uint64_t *bins; /* for the plan; the planner frees them */
};

/* What the bin schemes remember between epochs. */
struct zones_state {
    double private_share;
    size_t last_working_set;
};

struct planning {
    const struct policy_settings *settings;
    uint64_t capacity;
    uint32_t block_bytes;
    bool ends_epoch;
    struct plan_client *clients;
    size_t count;
    struct zones_state *zones;
    const struct plan_input *input;
    uint64_t since_plan_ns;              /* since the last one */
    double total_weight, working_weight; /* auto's */
};

struct partitioner {
    const char *name;
    void (*plan)(struct planning *planning);
    bool uses_heat;
};

void plan_client_explain(struct plan_client *client, const char *format, ...) PRINTF_LIKE(2);
double blocks_in_mib(const struct planning *planning, uint64_t blocks);

/* Sets quotas in proportion to `claims`, each within its min and its `ceilings` entry. */
void share_out(struct planning *planning, uint64_t total, const double *claims,
               const uint64_t *ceilings);
/* Each gets its demand if they all fit, and otherwise a share in proportion to it and its weight.
 */
void share_by_demand(struct planning *planning, uint64_t (*demand)(const struct planning *planning,
                                                                   struct plan_client *client));
/* Each gets the top of its curve if they all fit, and otherwise what gives the most in sum. */
void share_by_curves(struct planning *planning, enum curve_kind kind,
                     double (*worth)(const struct plan_client *client));
void raise_minimums(struct planning *planning);
/* Ends lending, if the settings ask for that. */
void hold_to_quotas(struct planning *planning);
/* The client's curve, with each size raised by the doubt that sampling leaves. */
void plan_client_curve(const struct plan_client *client, enum curve_kind kind, struct curve *curve);
uint64_t working_set_of(const struct planning *planning, const struct curve *curve);

/* After any scheme. */
void plan_ram(struct planning *planning, uint64_t capacity);

void auto_observe(struct profile *profile, const struct sample *sample);
bool auto_is_outdated(const struct profile *profile);

void plan_auto(struct planning *planning);
void plan_shared(struct planning *planning);
void plan_static(struct planning *planning);
void plan_hybrid(struct planning *planning);
void plan_wss(struct planning *planning);
void plan_eci(struct planning *planning);
void plan_centaur(struct planning *planning);
void plan_vcacheshare(struct planning *planning);
void plan_cloudcache(struct planning *planning);
void plan_fair(struct planning *planning);
void plan_slo(struct planning *planning);
void plan_vfrm(struct planning *planning);
void plan_g1_vfrm(struct planning *planning);
void plan_g2_vfrm(struct planning *planning);
void plan_grem(struct planning *planning);
void plan_d_grem(struct planning *planning);
