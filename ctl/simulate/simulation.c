/* Plays requests and epochs in the order of their times. */
#include <stdio.h>

#include "common/outcome.h"
#include "control/plan_input.h"
#include "simulate/private.h"

/* Nothing changes any more after so many idle epochs, and a bad time could ask for millions. */
#define IDLE_EPOCHS_MAX 64U
/* Disks that cannot keep up hold the trace back from here on, so that memory is bounded. */
#define FLIGHTS_MAX (1U << 20)

struct flight {
    struct list link, order_link;
    enum trace_kind kind;
    struct request request;
    struct simulation *simulation;
    struct model_client *model;
};

static void observe(void *context, const struct sample *sample)
{
    planner_observe(((struct simulation *)context)->planner, sample);
}

static void add_ssds(struct simulation *simulation, struct store_params *store)
{
    const struct hardware *hardware = &simulation->hardware;
    uint64_t blocks = simulation->plan_input.capacity_bytes / store->block_bytes, left = blocks;
    for (unsigned i = 0; i < hardware->ssd_count && left; i++) {
        struct model_disk *ssd = &simulation->ssds[i];
        uint64_t own = (uint64_t)(hardware->shares[i] * (double)blocks) + 1;
        own = i + 1 == hardware->ssd_count ? left : min_u64(own, left);
        left -= own;
        model_disk_init(ssd, store->loop,
                        engine_device_bytes_for(own * store->block_bytes, store->block_bytes),
                        MODEL_CACHE_SSD, hardware->takes_time);
        ssd->speed = hardware->speeds[i];
        store->devices[store->device_count++] = (struct cache_device){&ssd->device, true};
    }
}

struct simulation *simulation_new(const struct config *config, const struct hardware *hardware,
                                  uint64_t cache_bytes, const struct partitioner *partitioner,
                                  struct error *error)
{
    struct simulation *simulation = must_calloc(1, sizeof(*simulation));
    struct loop *loop = &simulation->sim.loop;
    sim_loop_init(&simulation->sim);
    list_init(&simulation->flights);
    simulation->hardware = *hardware;
    simulation->settings = config->engine;
    simulation->planner = planner_new();
    simulation->plan_input =
        (struct plan_input){.settings = config->policy,
                            .capacity_bytes = round_down(cache_bytes, config->block_bytes),
                            .block_bytes = config->block_bytes,

                            .clients = must_calloc(CLIENTS_MAX, sizeof(struct planned_client))};
    simulation->plan_input.settings.partitioner = partitioner;
    simulation->next_epoch_ns = config->policy.epoch_ns;
    struct engine_params params = {.store = {.loop = loop, .block_bytes = config->block_bytes},
                                   .settings = config->engine,
                                   .dataless = true,
                                   .observe = observe,
                                   .observe_context = simulation};
    add_ssds(simulation, &params.store);
    if (engine_open(&params, &simulation->engine, error) < 0) {
        simulation_free(simulation);
        return NULL;
    }
    /* Only now, so that making the cache takes none of the traces' time. */
    for (unsigned i = 0; i < params.store.device_count; i++)
        simulation->ssds[i].times_flushes = hardware->takes_time;
    return simulation;
}

static bool has_busy_disk(const struct simulation *simulation)
{
    for (unsigned i = 0; i < simulation->hardware.ssd_count; i++)
        if (simulation->ssds[i].in_flight)
            return true;
    for (size_t i = 0; i < simulation->plan_input.count; i++)
        if (simulation->clients[i]->disk.in_flight)
            return true;
    return false;
}

void simulation_free(struct simulation *simulation)
{
    /* A disk's task lies in the engine's memory, and a fill may outlast the last answer. */
    while (has_busy_disk(simulation))
        simulation->sim.loop.turn(&simulation->sim.loop);
    if (simulation->engine)
        engine_free(simulation->engine);
    for (size_t i = 0; i < simulation->plan_input.count; i++) {
        free(simulation->clients[i]->latencies);
        free(simulation->clients[i]);
    }
    for (struct list *node; (node = list_pop(&simulation->flights));)
        free(CONTAINER_OF(node, struct flight, link));
    planner_free(simulation->planner);
    free(simulation->plan_input.clients);
    free(simulation->decisions);
    free(simulation);
}

int simulation_add_client(struct simulation *simulation, const struct client_settings *settings,
                          struct error *error)
{
    struct plan_input *input = &simulation->plan_input;
    struct disk_record record = {0};
    struct client *client;
    snprintf(record.name, sizeof(record.name), "%zu", input->count);
    int result = client_create(simulation->engine, &record, &client, error);
    if (result < 0)
        return result;
    struct model_client *model = must_calloc(1, sizeof(*model));
    model_disk_init(&model->disk, &simulation->sim.loop, DISK_BYTES_MAX,
                    simulation->hardware.disks_are_ssds ? MODEL_BACKING_SSD : MODEL_BACKING_HDD,
                    simulation->hardware.takes_time);
    model->disk.times_flushes = simulation->hardware.takes_time;
    list_init(&model->ordered);
    if (simulation->hardware.takes_time)
        model->latencies = must_calloc(TRACE_KINDS, sizeof(*model->latencies));
    model->client = client;
    client_attach(client, &model->disk.device, true);
    simulation->clients[input->count] = model;
    input->clients[input->count++] =
        (struct planned_client){.id = client_id(client), .settings = *settings};
    simulation->needs_plan = true;
    return 0;
}

static void settle(struct simulation *simulation)
{
    sim_loop_run_until(&simulation->sim, simulation->sim.now_ns);
}

static void plan(struct simulation *simulation, bool ends_epoch)
{
    struct plan_input *input = &simulation->plan_input;
    plan_input_take_cache(input, simulation->engine, &simulation->settings, simulation->sim.now_ns);
    for (size_t i = 0; i < input->count; i++)
        plan_input_take_client(input, &input->clients[i], simulation->clients[i]->client);
    input->ends_epoch = ends_epoch;
    planner_plan(simulation->planner, input);
    for (size_t i = 0; i < input->count; i++)
        client_set_plan(simulation->clients[i]->client, &input->clients[i].plan);
    simulation->needs_plan = false;
    settle(simulation);
}

static void end_epoch(struct simulation *simulation)
{
    const struct plan_input *input = &simulation->plan_input;
    sim_loop_run_until(&simulation->sim, simulation->next_epoch_ns);
    plan(simulation, true);
    simulation->epochs++;
    simulation->next_epoch_ns += input->settings.epoch_ns;
    simulation->decisions = must_realloc(
        simulation->decisions, simulation->decision_count + input->count, sizeof(struct decision));
    for (size_t i = 0; i < input->count; i++) {
        const struct client_plan *planned = &input->clients[i].plan;
        simulation->clients[i]->quota_sum += (double)planned->quota_blocks;
        simulation->decisions[simulation->decision_count++] =
            (struct decision){simulation->sim.now_ns, planned->quota_blocks, (uint16_t)i,
                              planned->write_policy,  planned->eviction,     planned->io_policy};
    }
}

/* A flush covers only the writes that were answered, so a guest holds it back until they are. */
static void release_flushes(struct model_client *model)
{
    while (!list_is_empty(&model->ordered)) {
        struct flight *first = CONTAINER_OF(model->ordered.next, struct flight, order_link);
        if (first->kind != TRACE_FLUSH)
            return;
        list_remove(&first->order_link);
        engine_submit(model->client, &first->request);
    }
}

static void answered(struct request *request, int result)
{
    struct flight *flight = CONTAINER_OF(request, struct flight, request);
    INVARIANT(result == 0);
    if (flight->model->latencies)
        latencies_add(&flight->model->latencies[flight->kind],
                      flight->simulation->sim.now_ns - request->submitted_ns, request->length);
    flight->simulation->flight_count--;
    list_remove(&flight->link);
    if (flight->kind == TRACE_WRITE) {
        list_remove(&flight->order_link);
        release_flushes(flight->model);
    }
    free(flight);
}

static void await_flights(struct simulation *simulation, size_t most)
{
    while (simulation->flight_count > most)
        simulation->sim.loop.turn(&simulation->sim.loop);
    settle(simulation);
}

void simulation_play(struct simulation *simulation, size_t client,
                     const struct trace_request *request)
{
    static const enum request_type types[TRACE_KINDS] = {REQUEST_READ, REQUEST_WRITE,
                                                         REQUEST_FLUSH};
    for (unsigned idle = 0; simulation->next_epoch_ns <= request->time_ns; idle++) {
        if (idle < IDLE_EPOCHS_MAX)
            end_epoch(simulation);
        else
            simulation->next_epoch_ns =
                round_up(request->time_ns + 1, simulation->plan_input.settings.epoch_ns);
    }
    sim_loop_run_until(&simulation->sim, request->time_ns);
    if (simulation->needs_plan || planner_wants_plan(simulation->planner))
        plan(simulation, false);
    struct flight *flight = must_calloc(1, sizeof(*flight));
    *flight = (struct flight){.kind = trace_kind_of(request),
                              .request = {.type = types[trace_kind_of(request)],
                                          .flags = request->is_fua ? REQUEST_FUA : 0,
                                          .offset = request->offset,
                                          .length = request->length,
                                          .done = answered},
                              .simulation = simulation,
                              .model = simulation->clients[client]};
    list_append(&simulation->flights, &flight->link);
    simulation->flight_count++;
    if (flight->kind != TRACE_READ)
        list_append(&flight->model->ordered, &flight->order_link);
    if (flight->kind == TRACE_FLUSH)
        release_flushes(flight->model);
    else
        engine_submit(flight->model->client, &flight->request);
    await_flights(simulation, simulation->hardware.takes_time ? FLIGHTS_MAX : 0);
}

json_t *simulation_finish(struct simulation *simulation, char *const *names)
{
    await_flights(simulation, 0);
    for (size_t i = 0; i < simulation->plan_input.count; i++) {
        struct outcome drain = {0};
        client_drain(simulation->clients[i]->client, outcome_set, &drain);
        while (!drain.done)
            simulation->sim.loop.turn(&simulation->sim.loop);
        INVARIANT(drain.result == 0);
    }
    return describe_simulation(simulation, names);
}
