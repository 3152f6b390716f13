/* A loop in simulated time: the clock jumps to the next task. Simulated devices use its tasks. */
#pragma once

#include "device/loop.h"

struct sim_loop {
    struct loop loop;
    uint64_t now_ns;
    /* Optional: so many turns with the clock at rest are a busy loop, and abort. */
    uint64_t spin_limit, turns_at_this_time;
    void (*after_turn)(struct sim_loop *sim); /* optional */
};

/* A turn with nothing left to run is a deadlock, and aborts. */
void sim_loop_init(struct sim_loop *sim);
/* Runs every task that is due up to that time, and leaves the clock there. */
void sim_loop_run_until(struct sim_loop *sim, uint64_t time_ns);

#define SIM_CHANNELS_MAX 8U

/* A simulated disk that works on so many requests at once, in the order of their arrival. */
struct sim_channels {
    unsigned count;
    uint64_t free_ns[SIM_CHANNELS_MAX];
};

/* Gives the time at which the request is done. */
uint64_t sim_channels_serve(struct sim_channels *channels, uint64_t now_ns, uint64_t service_ns);
