/*
 * The interface between the planner and a partitioner.
 *
 * A partitioner is one table of functions, and the planner knows it by nothing else. It decides
 * from what it is given alone, with no IO and no clock, so the same samples always give the same
 * plans.
 */
#pragma once

#include "policy/planner.h"
#include "policy/profile.h"

/* One client while a plan is being made. Sizes are in cache blocks. */
struct plan_client {
    struct planned_client *planned;
    struct client_plan *plan; /* starts as write-back LRU with no quota */
    struct profile *profile;
    void *state;       /* from the partitioner's new_client_state, or NULL */
    uint64_t min, max; /* all clients' minimums fit into the cache together */
    double weight;
    uint64_t *bins; /* the memory behind plan->bins, which the planner frees */
};

/* A plan that is being made. It has at least one client. */
struct planning {
    const struct plan_input *input;
    const struct policy_settings *settings;
    uint64_t capacity; /* in cache blocks */
    uint32_t block_bytes;
    bool ends_epoch;
    uint64_t since_plan_ns; /* the time since the last plan */
    struct plan_client *clients;
    size_t count;
    void *state; /* from the partitioner's new_state, or NULL */
};

/* Only `name` and `plan` are required. */
struct partitioner {
    const char *name; /* as the config and the command line spell it */

    /*
     * Sets each client's quota between its min and max, and says why with plan_client_explain. It
     * may change the rest of the plan too, but a write policy or eviction in the config wins.
     */
    void (*plan)(struct planning *planning);

    /* Sees each request of a client. It gives true to ask for a plan before the epoch ends. */
    bool (*observe)(void *client_state, const struct sample *sample);

    /* Fills in the outlook's shares, if it knows them better than the curves do. */
    void (*compare_sizes)(const void *client_state, const struct disk_fit *fit,
                          struct outlook *outlook);

    /*
     * The planner counts the requests to each bin only for a partitioner that has this. It gives
     * the factor by which those counts fade at the end of that epoch.
     */
    double (*heat_aging)(const struct policy_settings *settings, uint64_t epoch);

    /* Makes what it remembers until another partitioner is chosen. The planner calls free on it. */
    void *(*new_state)(const struct policy_settings *settings);

    /* The same for each client, whose state also ends when it leaves. Give both or neither. */
    void *(*new_client_state)(void);
    void (*free_client_state)(void *client_state);

    /* While lending is on, an idle client loses the floor that `min_blocks` gives it. */
    bool lends_idle_floor;

    /* Its `plan` divides the RAM level too (ram.h), so the planner does not. */
    bool plans_ram;
};

/* Sets the reason that `nbdcachectl explain` shows for this client. */
void plan_client_explain(struct plan_client *client, const char *format, ...) PRINTF_LIKE(2);
double blocks_in_mib(const struct planning *planning, uint64_t blocks);
