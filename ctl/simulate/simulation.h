/*
 * A simulation runs the real engine and planner on model disks. Its clock is the time of the
 * traces, so the same traces and settings always give the same figures.
 */
#pragma once

#include "common/json.h"
#include "config/config.h"
#include "trace/trace.h"

struct simulation;

struct hardware {
    unsigned ssd_count;
    double shares[CACHE_DEVICES_MAX], speeds[CACHE_DEVICES_MAX];
    bool disks_are_ssds; /* the backing disks */
    bool takes_time;     /* so that requests overlap and queue */
};

/* NULL on an error. The config gives all but the size and the partitioner. */
struct simulation *simulation_new(const struct config *config, const struct hardware *hardware,
                                  uint64_t cache_bytes, const struct partitioner *partitioner,
                                  struct error *error);
void simulation_free(struct simulation *simulation);
/* Clients are numbered in the order in which they are added. */
int simulation_add_client(struct simulation *simulation, const struct client_settings *settings,
                          struct error *error);
void simulation_play(struct simulation *simulation, size_t client,
                     const struct trace_request *request);
/* Drains, and gives the figures. */
json_t *simulation_finish(struct simulation *simulation, char *const *names);
