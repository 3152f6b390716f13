/*
 * The loop's side of the epoch thread, which alone touches the planner. Samples go to the thread in
 * batches, and are dropped if it falls behind, so the loop never waits. A plan input goes over
 * whole and comes back with the plans filled in. Only one is out at a time.
 */
#pragma once

#include "device/workers.h"
#include "policy/planner.h"
#include "service/runtime.h"

struct sample_batch;

/* Whom the plans are for. Both functions are called on the loop. */
struct plan_audience {
    void (*fill)(void *context, struct plan_input *input); /* adds the clients */
    void (*apply)(void *context, const struct plan_input *input);
    void *context;
};

struct epochs {
    struct runtime *runtime;
    struct plan_audience audience;
    struct workers *thread;
    struct planner *planner;
    struct task timer;
    uint64_t count, dropped_samples;
    struct sample_batch *filling;
    struct list free_batches;
    unsigned batches_out, jobs_out;

    struct job job;
    struct plan_input plan_input;
    bool is_planning, wants_plan, epoch_is_due;
};

void epochs_start(struct epochs *epochs, struct runtime *runtime, struct plan_audience audience);
void epochs_observe(struct epochs *epochs, const struct sample *sample);
/* Asks for new plans now, or as soon as the plans that are being made are back. */
void epochs_replan(struct epochs *epochs);
/* Call it after the length of an epoch has changed. */
void epochs_restart_timer(struct epochs *epochs);
/* The job runs on the thread after all samples so far. Its `done` calls epochs_note_job_done. */
void epochs_submit(struct epochs *epochs, struct job *job);
void epochs_note_job_done(struct epochs *epochs);
bool epochs_are_idle(const struct epochs *epochs);
void epochs_stop(struct epochs *epochs);
