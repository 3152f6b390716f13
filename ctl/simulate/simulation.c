#include "simulate/simulation.h"

#include <stdio.h>

#include "control/describe.h"
#include "device/sim_loop.h"
#include "policy/planner.h"
#include "simulate/model_disk.h"

/* Nothing changes any more after so many idle epochs, and a bad time could ask for millions. */
#define IDLE_EPOCHS_MAX 64U

struct guest {
    struct model_disk disk;
    struct client *client;
    double quota_sum;
};

struct decision {
    uint64_t time_ns, quota_blocks;
    uint16_t client;
    uint8_t write_policy, eviction;
};

struct simulation {
    struct sim_loop sim;
    struct model_disk ssd;
    struct engine *engine;
    struct planner *planner;
    struct round round;
    struct guest *guests[CLIENTS_MAX];
    uint64_t epochs, next_epoch_ns;
    struct decision *decisions;
    size_t decision_count;
    struct request request;
    bool is_waiting, needs_plan;
};

static void observe(void *context, const struct sample *sample)
{
    planner_observe(((struct simulation *)context)->planner, sample);
}

struct simulation *simulation_new(const struct config *config, uint64_t cache_bytes,
                                  const struct partitioner *partitioner, struct error *error)
{
    struct simulation *simulation = must_calloc(1, sizeof(*simulation));
    struct loop *loop = &simulation->sim.loop;
    sim_loop_init(&simulation->sim);
    model_disk_init(&simulation->ssd, loop,
                    engine_device_bytes_for(cache_bytes, config->block_bytes), true);
    simulation->planner = planner_new();
    simulation->round =
        (struct round){.settings = config->policy,
                       .capacity_bytes = round_down(cache_bytes, config->block_bytes),
                       .block_bytes = config->block_bytes,
                       .ram_bytes = config->engine.ram_bytes,
                       .clients = must_calloc(CLIENTS_MAX, sizeof(struct planned_client))};
    simulation->round.settings.partitioner = partitioner;
    simulation->next_epoch_ns = config->policy.epoch_ns;
    struct engine_params params = {.store = {.loop = loop,
                                             .devices = {{&simulation->ssd.device, true}},
                                             .device_count = 1,
                                             .block_bytes = config->block_bytes},
                                   .settings = config->engine,
                                   .dataless = true,
                                   .observe = observe,
                                   .observe_context = simulation};
    if (engine_open(&params, &simulation->engine, error) == 0)
        return simulation;
    simulation_free(simulation);
    return NULL;
}

void simulation_free(struct simulation *simulation)
{
    if (simulation->engine)
        engine_free(simulation->engine);
    for (size_t i = 0; i < simulation->round.count; i++)
        free(simulation->guests[i]);
    planner_free(simulation->planner);
    free(simulation->round.clients);
    free(simulation->decisions);
    free(simulation);
}

int simulation_add_client(struct simulation *simulation, const struct client_settings *settings,
                          struct error *error)
{
    struct round *round = &simulation->round;
    struct disk_record record = {0};
    struct client *client;
    snprintf(record.name, sizeof(record.name), "%zu", round->count);
    int result = client_create(simulation->engine, &record, &client, error);
    if (result < 0)
        return result;
    struct guest *guest = must_calloc(1, sizeof(*guest));
    model_disk_init(&guest->disk, &simulation->sim.loop, DISK_BYTES_MAX, false);
    guest->client = client;
    client_attach(client, &guest->disk.device, true);
    simulation->guests[round->count] = guest;
    round->clients[round->count++] =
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
    struct round *round = &simulation->round;
    for (size_t i = 0; i < round->count; i++) {
        struct client_status status;
        client_status(simulation->guests[i]->client, &status);
        round->clients[i].counters = status.counters;
    }
    round->ends_epoch = ends_epoch;
    planner_plan(simulation->planner, round);
    for (size_t i = 0; i < round->count; i++)
        client_set_plan(simulation->guests[i]->client, &round->clients[i].plan);
    simulation->needs_plan = false;
    settle(simulation);
}

static void end_epoch(struct simulation *simulation)
{
    const struct round *round = &simulation->round;
    sim_loop_run_until(&simulation->sim, simulation->next_epoch_ns);
    plan(simulation, true);
    simulation->epochs++;
    simulation->next_epoch_ns += round->settings.epoch_ns;
    simulation->decisions = must_realloc(
        simulation->decisions, simulation->decision_count + round->count, sizeof(struct decision));
    for (size_t i = 0; i < round->count; i++) {
        const struct client_plan *planned = &round->clients[i].plan;
        simulation->guests[i]->quota_sum += (double)planned->quota_blocks;
        simulation->decisions[simulation->decision_count++] =
            (struct decision){simulation->sim.now_ns, planned->quota_blocks, (uint16_t)i,
                              planned->write_policy, planned->eviction};
    }
}

static void note_done(void *context, int result)
{
    INVARIANT(result == 0);
    ((struct simulation *)context)->is_waiting = false;
}

static void answered(struct request *request, int result)
{
    note_done(CONTAINER_OF(request, struct simulation, request), result);
}

static void await(struct simulation *simulation)
{
    for (simulation->is_waiting = true; simulation->is_waiting;)
        simulation->sim.loop.turn(&simulation->sim.loop);
    settle(simulation);
}

void simulation_play(struct simulation *simulation, size_t client,
                     const struct trace_request *request)
{
    for (unsigned idle = 0; simulation->next_epoch_ns <= request->time_ns; idle++) {
        if (idle < IDLE_EPOCHS_MAX)
            end_epoch(simulation);
        else
            simulation->next_epoch_ns =
                round_up(request->time_ns + 1, simulation->round.settings.epoch_ns);
    }
    sim_loop_run_until(&simulation->sim, request->time_ns);
    if (simulation->needs_plan)
        plan(simulation, false);
    simulation->request = (struct request){.type = request->is_write ? REQUEST_WRITE : REQUEST_READ,
                                           .offset = request->offset,
                                           .length = request->length,
                                           .done = answered};
    engine_submit(simulation->guests[client]->client, &simulation->request);
    await(simulation);
}

static json_t *describe_epochs(const struct simulation *simulation, char *const *names)
{
    json_t *epochs = json_array(), *clients = NULL;
    for (size_t i = 0; i < simulation->decision_count; i++) {
        const struct decision *decision = &simulation->decisions[i];
        if (decision->client == 0) {
            clients = json_array();
            json_array_append_new(epochs, json_pack("{s:I, s:f, s:o}", "epoch",
                                                    (json_int_t)json_array_size(epochs) + 1,
                                                    "seconds", (double)decision->time_ns / NS_PER_S,
                                                    "clients", clients));
        }
        json_array_append_new(
            clients, json_pack("{s:o, s:I, s:s, s:s}", "name", json_text(names[decision->client]),
                               "quota_bytes",
                               (json_int_t)decision->quota_blocks * simulation->round.block_bytes,
                               "write_policy", write_policy_names[decision->write_policy],
                               "eviction", eviction_names[decision->eviction]));
    }
    return epochs;
}

static json_t *describe_guest(const struct simulation *simulation, size_t index, const char *name,
                              struct client_counters *sum)
{
    const struct guest *guest = simulation->guests[index];
    const struct planned_client *planned = &simulation->round.clients[index];
    double mean_quota = simulation->epochs ? guest->quota_sum / (double)simulation->epochs
                                           : (double)planned->plan.quota_blocks;
    json_t *object = json_object();
    struct client_status status;
    client_status(guest->client, &status);
    add_counters(sum, &status.counters);
    json_put_text(object, "name", name);
    describe_counters(object, &status.counters);
    json_put_real(object, "hdd_busy_seconds", guest->disk.busy_us / 1e6);
    json_put_text(object, "write_policy", write_policy_names[planned->plan.write_policy]);
    json_put_text(object, "eviction", eviction_names[planned->plan.eviction]);
    json_put_count(object, "quota_bytes",
                   planned->plan.quota_blocks * simulation->round.block_bytes);
    json_put_count(object, "mean_quota_bytes",
                   (uint64_t)(mean_quota * simulation->round.block_bytes));
    json_put_count(object, "used_bytes", status.used_bytes);
    json_put_bool(object, "misses_latency_target", planned->misses_target);
    json_put_text(object, "reason", planned->reason);
    return object;
}

json_t *simulation_finish(struct simulation *simulation, char *const *names)
{
    const struct round *round = &simulation->round;
    json_t *total = json_object(), *clients = json_array();
    struct client_counters sum = {0};
    struct engine_status status;
    double hdd_us = 0;
    for (size_t i = 0; i < round->count; i++) {
        client_drain(simulation->guests[i]->client, note_done, simulation);
        await(simulation);
        json_array_append_new(clients, describe_guest(simulation, i, names[i], &sum));
        hdd_us += simulation->guests[i]->disk.busy_us;
    }
    engine_status(simulation->engine, &status);
    sum.ssd_write_bytes = status.ssd_write_bytes;
    describe_counters(total, &sum);
    json_put_real(total, "hdd_busy_seconds", hdd_us / 1e6);
    json_put_real(total, "ssd_busy_seconds", simulation->ssd.busy_us / 1e6);
    return json_pack("{s:s, s:I, s:o, s:o, s:o}", "partitioner",
                     partitioner_name(round->settings.partitioner), "cache_bytes",
                     (json_int_t)round->capacity_bytes, "total", total, "clients", clients,
                     "epochs", describe_epochs(simulation, names));
}
