#include "service/epochs.h"

#include <stdlib.h>

#include "control/plan_input.h"

#define BATCH_SAMPLES 2048U
#define BATCH_BYTES (64 * MIB) /* of the requests that it tells of */
#define BATCHES_MAX 64U

struct sample_batch {
    struct job job;
    struct epochs *epochs;
    size_t count;
    uint64_t bytes;
    bool wants_plan;
    struct sample samples[BATCH_SAMPLES];
};

static struct sample_batch *batch_of(struct list *node)
{
    return CONTAINER_OF(node, struct sample_batch, job.link);
}

static void study_batch(struct job *job)
{
    struct sample_batch *batch = batch_of(&job->link);
    for (size_t i = 0; i < batch->count; i++)
        planner_observe(batch->epochs->planner, &batch->samples[i]);
    batch->wants_plan = planner_wants_plan(batch->epochs->planner);
}

static void batch_studied(struct job *job)
{
    struct epochs *epochs = batch_of(&job->link)->epochs;
    epochs->batches_out--;
    list_append(&epochs->free_batches, &job->link);
    if (batch_of(&job->link)->wants_plan && !epochs->is_planning)
        epochs_replan(epochs);
}

static void send_batch(struct epochs *epochs)
{
    if (!epochs->filling)
        return;
    epochs->batches_out++;
    workers_submit(epochs->thread, &epochs->filling->job);
    epochs->filling = NULL;
}

static struct sample_batch *empty_batch(struct epochs *epochs)
{
    struct list *node = list_pop(&epochs->free_batches);
    if (!node && epochs->batches_out == BATCHES_MAX)
        return NULL;
    struct sample_batch *batch = node ? batch_of(node) : must_calloc(1, sizeof(*batch));
    batch->job = (struct job){.run = study_batch, .done = batch_studied};
    batch->epochs = epochs;
    batch->count = batch->bytes = 0;
    return batch;
}

void epochs_observe(struct epochs *epochs, const struct sample *sample)
{
    if (!epochs->filling)
        epochs->filling = empty_batch(epochs);
    if (!epochs->filling) {
        epochs->dropped_samples++;
        return;
    }
    epochs->filling->samples[epochs->filling->count++] = *sample;
    epochs->filling->bytes += sample->length;
    if (epochs->filling->count == BATCH_SAMPLES || epochs->filling->bytes >= BATCH_BYTES)
        send_batch(epochs);
}

static void make_plan(struct job *job)
{
    struct epochs *epochs = CONTAINER_OF(job, struct epochs, job);
    planner_plan(epochs->planner, &epochs->plan_input);
}

static void begin_plan(struct epochs *epochs);

static void plan_made(struct job *job)
{
    struct epochs *epochs = CONTAINER_OF(job, struct epochs, job);
    epochs->audience.apply(epochs->audience.context, &epochs->plan_input);
    free(epochs->plan_input.clients);
    epochs->count += epochs->plan_input.ends_epoch;
    epochs->is_planning = false;
    if (epochs->wants_plan)
        begin_plan(epochs);
    runtime_wake(epochs->runtime);
}

static void begin_plan(struct epochs *epochs)
{
    struct plan_input *input = &epochs->plan_input;

    epochs->wants_plan = false;
    if (epochs->runtime->is_stopping)
        return;

    *input = (struct plan_input){.settings = epochs->runtime->config->policy,
                                 .ends_epoch = epochs->epoch_is_due,
                                 .clients = must_calloc(CLIENTS_MAX, sizeof(*input->clients))};
    plan_input_take_cache(input, epochs->runtime->cache.engine, &epochs->runtime->config->engine,
                          monotonic_ns());
    epochs->audience.fill(epochs->audience.context, input);
    send_batch(epochs);
    epochs->epoch_is_due = false;
    epochs->is_planning = true;
    epochs->job = (struct job){.run = make_plan, .done = plan_made};
    workers_submit(epochs->thread, &epochs->job);
}

void epochs_replan(struct epochs *epochs)
{
    epochs->wants_plan = true;
    if (!epochs->is_planning)
        begin_plan(epochs);
}

void epochs_restart_timer(struct epochs *epochs)
{
    loop_schedule(&epochs->runtime->real.loop, &epochs->timer,
                  monotonic_ns() + epochs->runtime->config->policy.epoch_ns);
}

static void epoch_ended(struct task *task)
{
    struct epochs *epochs = CONTAINER_OF(task, struct epochs, timer);
    epochs->epoch_is_due = true;
    epochs_replan(epochs);
    epochs_restart_timer(epochs);
}

void epochs_start(struct epochs *epochs, struct runtime *runtime, struct plan_audience audience)
{
    epochs->runtime = runtime;
    epochs->audience = audience;
    epochs->thread = workers_new(&epochs->runtime->real, 1);
    epochs->planner = planner_new();
    list_init(&epochs->free_batches);
    task_init(&epochs->timer, epoch_ended);
    epochs_restart_timer(epochs);
}

void epochs_submit(struct epochs *epochs, struct job *job)
{
    send_batch(epochs);
    epochs->jobs_out++;
    workers_submit(epochs->thread, job);
}

void epochs_note_job_done(struct epochs *epochs)
{
    epochs->jobs_out--;
}

bool epochs_are_idle(const struct epochs *epochs)
{
    return !epochs->is_planning && epochs->batches_out == 0 && epochs->jobs_out == 0;
}

void epochs_stop(struct epochs *epochs)
{
    task_cancel(&epochs->timer);
    workers_free(epochs->thread);
    planner_free(epochs->planner);
    free(epochs->filling);
    for (struct list *node; (node = list_pop(&epochs->free_batches));)
        free(batch_of(node));
}
