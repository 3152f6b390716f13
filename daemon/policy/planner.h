/* Turns samples and counters into a plan for each client. It does no IO, and has no thread. */
#pragma once

#include "policy/settings.h"

#define REASON_BYTES 200U

struct planner;

struct planned_client {
    uint16_t id;
    uint64_t serial; /* tells it from an earlier client with that id */
    struct client_settings settings;
    struct client_counters counters;

    struct client_plan plan; /* its bins are the planner's, until the next round */
    bool misses_target;      /* no size that could be had meets its latency target */
    char reason[REASON_BYTES];
};

struct round {
    struct policy_settings settings;
    uint64_t capacity_bytes;
    uint32_t block_bytes;
    bool ends_epoch; /* otherwise the settings or the clients have changed */
    struct planned_client *clients;
    size_t count;
    uint64_t ram_bytes;
};

struct planner *planner_new(void);
void planner_free(struct planner *planner);
/* Ignores clients that the last round did not have. */
void planner_observe(struct planner *planner, const struct sample *sample);
void planner_plan(struct planner *planner, struct round *round);
