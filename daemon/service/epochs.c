/*
 * The loop's side of the epoch thread. Samples go over in batches, and are dropped if the thread
 * falls behind. A plan input goes over whole, and comes back as plans.
 */
#include <stdlib.h>
#include <string.h>

#include "common/log.h"
#include "control/plan_input.h"
#include "service/service.h"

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
        epochs_replan(CONTAINER_OF(epochs, struct service, epochs));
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

void epochs_observe(struct service *service, const struct sample *sample)
{
    struct epochs *epochs = &service->epochs;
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

static void apply_plan(struct guest *guest, const struct planned_client *planned)
{
    const struct service *service = guest->service;
    client_set_plan(guest->client, &planned->plan);
    if (planned->misses_target && !guest->misses_target)
        log_warning("client %s cannot meet its latency target: %s", guest->config.name,
                    planned->reason);
    if (service->epochs.plan_input.ends_epoch || guest->history.count == 0)
        history_add(&guest->history,
                    (struct history_point){monotonic_ns() - service->started_ns,
                                           planned->plan.quota_blocks *
                                               service->epochs.plan_input.block_bytes,
                                           planned->plan.write_policy});
    guest->misses_target = planned->misses_target;
    guest->is_planned = true;
    guest->forecast = planned->forecast;
    memcpy(guest->reason, planned->reason, sizeof(guest->reason));
}

static void begin_plan(struct service *service);

static void plan_made(struct job *job)
{
    struct service *service = CONTAINER_OF(job, struct service, epochs.job);
    struct epochs *epochs = &service->epochs;
    LIST_FOR_EACH (node, &service->guests)
        for (size_t i = 0; i < epochs->plan_input.count; i++)
            if (guest_of(node)->client &&
                guest_of(node)->serial == epochs->plan_input.clients[i].serial)
                apply_plan(guest_of(node), &epochs->plan_input.clients[i]);
    free(epochs->plan_input.clients);
    epochs->count += epochs->plan_input.ends_epoch;
    epochs->is_planning = false;
    if (epochs->wants_plan)
        begin_plan(service);
    service_wake(service);
}

static void begin_plan(struct service *service)
{
    struct epochs *epochs = &service->epochs;
    struct plan_input *input = &epochs->plan_input;

    epochs->wants_plan = false;
    if (service->is_stopping)
        return;

    *input = (struct plan_input){.settings = service->config->policy,
                                 .ends_epoch = epochs->epoch_is_due,
                                 .clients = must_calloc(CLIENTS_MAX, sizeof(*input->clients))};
    plan_input_take_cache(input, service->cache.engine, &service->config->engine, monotonic_ns());
    LIST_FOR_EACH (node, &service->guests) {
        const struct guest *guest = guest_of(node);
        if (!guest->client)
            continue;
        struct planned_client *planned = &input->clients[input->count++];
        *planned =
            (struct planned_client){.serial = guest->serial, .settings = guest->config.settings};
        plan_input_take_client(input, planned, guest->client);
    }
    send_batch(epochs);
    epochs->epoch_is_due = false;
    epochs->is_planning = true;
    epochs->job = (struct job){.run = make_plan, .done = plan_made};
    workers_submit(epochs->thread, &epochs->job);
}

void epochs_replan(struct service *service)
{
    service->epochs.wants_plan = true;
    if (!service->epochs.is_planning)
        begin_plan(service);
}

void epochs_restart_timer(struct service *service)
{
    loop_schedule(&service->real.loop, &service->epochs.timer,
                  monotonic_ns() + service->config->policy.epoch_ns);
}

static void epoch_ended(struct task *task)
{
    struct service *service = CONTAINER_OF(task, struct service, epochs.timer);
    service->epochs.epoch_is_due = true;
    epochs_replan(service);
    epochs_restart_timer(service);
}

void epochs_start(struct service *service)
{
    struct epochs *epochs = &service->epochs;
    epochs->thread = workers_new(&service->real, 1);
    epochs->planner = planner_new();
    list_init(&epochs->free_batches);
    task_init(&epochs->timer, epoch_ended);
    epochs_restart_timer(service);
}

void epochs_submit(struct epochs *epochs, struct job *job)
{
    send_batch(epochs);
    epochs->jobs_out++;
    workers_submit(epochs->thread, job);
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
