/* Turns samples and counters into a plan for each client. It does no IO, and has no thread. */
#pragma once

#include "policy/curves/sizing_curve.h"
#include "policy/settings.h"

#define REASON_BYTES 200U

struct planner;

/* One of auto's choices. The gains are shares of what the textbook's option would cost. */
struct verdict {
    const char *topic, *reason;
    char choice[80];
    double disk_gain, wear_gain;
};

/* Auto's, from its miniatures. The shares are of the disk time that no cache would leave. */
struct forecast {
    double disk_share, half_disk_share, twice_disk_share;
    double seek_ns, price_ns; /* the second for a byte to the SSD */
    unsigned verdict_count;
    struct verdict verdicts[4];
};

struct planned_client {
    uint16_t id;
    uint64_t serial; /* tells it from an earlier client with that id */
    struct client_settings settings;
    struct client_counters counters;
    struct disk_fit disk_fit;
    uint64_t used_blocks;

    struct client_plan plan; /* its bins are the planner's, until the next plan */
    bool misses_target;      /* no size that could be had meets its latency target */
    char reason[REASON_BYTES];
    struct forecast forecast;
};

struct plan_input {
    struct policy_settings settings;
    uint64_t capacity_bytes;
    uint32_t block_bytes;
    bool ends_epoch; /* otherwise the settings or the clients have changed */
    struct planned_client *clients;
    size_t count;
    uint64_t ram_bytes;
    uint64_t now_ns, write_budget_bytes, saved_budget_bytes;
    uint64_t dirty_age_ns;
    unsigned dirty_percent;
};

struct planner *planner_new(void);
void planner_free(struct planner *planner);
/* Ignores clients that the last plan did not have. */
void planner_observe(struct planner *planner, const struct sample *sample);
/* The load has changed too much to wait for the epoch's end. */
bool planner_wants_plan(const struct planner *planner);
void planner_plan(struct planner *planner, struct plan_input *input);
/* Up to the last sample. It is empty for a client that the last plan did not have. */
const struct sizing_curve *planner_sizing_curve(const struct planner *planner, uint16_t client);
