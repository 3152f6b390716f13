/*
 * What every part of the service shares: the loop, the config, the cache and the daemon's phase.
 *
 * No part calls the parts above it. It changes its own state and calls runtime_wake, and the loop
 * then runs the one task in service.c that lets every part take its next step.
 */
#pragma once

#include "disk/binding.h"
#include "frontend/frontend.h"

struct runtime {
    struct real_loop real;
    struct config *boot_config; /* settings that need a restart are taken from this one */
    struct config *config;
    struct cache cache;
    struct frontend_driver *direct_driver;
    struct frontend_driver *nbdkit_driver; /* NULL if nbdkit was not installed at the start */
    struct task task;

    uint64_t last_serial, started_ns;
    uint64_t wait_until_ns; /* for devices and disks that are missing at the start */
    bool is_running;        /* the cache is open, and the stop is not over */
    bool is_ready;          /* the first disks have opened, or have had their time */
    bool is_stopping;
};

/* Takes the config over. `advance` is what runtime_wake runs. */
void runtime_init(struct runtime *runtime, struct config *config, uint64_t wait_ns,
                  void (*advance)(struct task *task));
/* Fails if nbdkit is missing and a client needs it. */
int runtime_load_frontend(struct runtime *runtime, struct error *error);
bool runtime_has_frontends_for(const struct runtime *runtime, const struct config *config);
struct frontend_driver *runtime_driver_for(const struct runtime *runtime,
                                           const struct client_config *client);
void runtime_destroy(struct runtime *runtime);
/* Takes the config over, in place of the current one. */
void runtime_set_config(struct runtime *runtime, struct config *config);

void runtime_begin(struct runtime *runtime);
void runtime_become_ready(struct runtime *runtime);
void runtime_begin_stop(struct runtime *runtime);
void runtime_end(struct runtime *runtime);

/* Does nothing unless the daemon is running. */
void runtime_wake(struct runtime *runtime);
/* A number above 0, and above all that it gave before. */
uint64_t runtime_next_serial(struct runtime *runtime);

/* Lowers `earliest_ns` to a time that lies in the future. Other times, such as 0, are ignored. */
static inline void consider_due(uint64_t *earliest_ns, uint64_t time_ns, uint64_t now_ns)
{
    if (time_ns > now_ns)
        *earliest_ns = min_u64(*earliest_ns, time_ns);
}
