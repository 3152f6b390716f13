/* A simulation's state, for the file that plays it and the one that describes it. */
#pragma once

#include "common/latencies.h"
#include "device/sim_loop.h"
#include "policy/planner.h"
#include "simulate/model_disk.h"
#include "simulate/simulation.h"

struct model_client {
    struct model_disk disk;
    struct client *client;
    double quota_sum;
    struct latencies *latencies; /* for each trace_kind, if the disks take time */
    struct list ordered;         /* its unanswered writes, and the flushes that wait for them */
};

struct decision {
    uint64_t time_ns, quota_blocks;
    uint16_t client;
    uint8_t write_policy, eviction;
    struct io_policy io_policy;
};

struct simulation {
    struct sim_loop sim;
    struct hardware hardware;
    struct model_disk ssds[CACHE_DEVICES_MAX];
    struct engine_settings settings;
    struct engine *engine;
    struct planner *planner;
    struct plan_input plan_input;
    struct model_client *clients[CLIENTS_MAX];
    uint64_t epochs, next_epoch_ns;
    struct decision *decisions;
    size_t decision_count;
    struct list flights;
    size_t flight_count;
    bool needs_plan;
};

json_t *describe_simulation(const struct simulation *simulation, char *const *names);
