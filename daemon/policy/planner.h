/*
 * The planner turns samples of the clients' requests into a plan for each client. It does no IO,
 * reads no clock and has no thread, so the daemon and the simulator get the same plans from the
 * same requests. Only one thread may use a planner at a time.
 *
 * Between plans, planner_observe adds each sample to its client's profile. planner_plan then:
 * 1. makes a profile for each new client, and forgets the clients that have left;
 * 2. ages the profiles;
 * 3. turns each client's min and max into blocks, and shrinks the minimums if they do not fit;
 * 4. has the partitioner set the quotas (scheme.h), and then divides the RAM level (ram.h);
 * 5. lets a write policy or eviction that the config names override the partitioner's.
 */
#pragma once

#include "policy/curves/sizing_curve.h"
#include "policy/settings.h"

#define REASON_BYTES 200U

struct planner;

/* One of auto's choices. The gains are shares of what plain write-back LRU would cost. */
struct verdict {
    const char *topic, *reason;
    char choice[144];
    double wait_gain, disk_gain, wear_gain;
};

/* What auto predicts. The shares are of the disk time that there would be with no cache. */
struct forecast {
    double disk_share, half_disk_share, twice_disk_share;
    double seek_ns, price_ns; /* the price is that of one byte to the SSD */
    unsigned verdict_count;
    struct verdict verdicts[4];
};

/* What other sizes would do for a client. Unlike a forecast, it is up to date and fades slowly. */
struct outlook {
    struct sizing_curve reads, overwrites;
    bool has_trials; /* the partitioner gave the shares, which mean the same as a forecast's */
    double disk_share, half_disk_share, twice_disk_share;
};

/* The caller fills in the fields above the gap, and planner_plan those below it. */
struct planned_client {
    uint16_t id;
    uint64_t serial; /* tells it from an earlier client with that id */
    struct client_settings settings;
    struct client_counters counters;
    struct disk_fit disk_fit;
    uint64_t used_blocks, dirty_blocks;

    struct client_plan plan; /* its bins are the planner's, until the next plan */
    bool misses_target;      /* no size that could be had meets its latency target */
    char reason[REASON_BYTES];
    struct forecast forecast;
};

/* All that a plan depends on besides the samples. It is a copy, so another thread can use it. */
struct plan_input {
    struct policy_settings settings;
    uint64_t capacity_bytes;
    uint32_t block_bytes;
    bool ends_epoch; /* otherwise the settings or the clients have changed */
    struct planned_client *clients;
    size_t count;
    uint64_t ram_bytes;
    bool ram_is_exclusive;
    uint64_t now_ns, write_budget_bytes, saved_budget_bytes;
    uint64_t dirty_age_ns;
    unsigned dirty_percent;
};

struct planner *planner_new(void);
void planner_free(struct planner *planner);
/* Ignores clients that the last plan did not have. */
void planner_observe(struct planner *planner, const struct sample *sample);
/* Says that the load has changed too much to wait for the epoch's end. */
bool planner_wants_plan(const struct planner *planner);
void planner_plan(struct planner *planner, struct plan_input *input);
/* Includes the last sample. It is empty for a client that the last plan did not have. */
void planner_outlook(const struct planner *planner, uint16_t client, const struct disk_fit *fit,
                     struct outlook *outlook);
