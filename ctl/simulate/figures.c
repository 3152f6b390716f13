/* Describes what a simulation found, as the JSON that `simulate --json` prints. */
#include "control/describe.h"
#include "simulate/private.h"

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
            clients,
            json_pack("{s:o, s:I, s:s, s:s}", "name", json_text(names[decision->client]),
                      "quota_bytes",
                      (json_int_t)decision->quota_blocks * simulation->plan_input.block_bytes,
                      "write_policy", write_policy_names[decision->write_policy], "eviction",
                      eviction_names[decision->eviction]));
        describe_io_policy(json_array_get(clients, decision->client), &decision->io_policy);
    }
    return epochs;
}

static void describe_waiting(json_t *object, const struct client_counters *counters,
                             const struct latencies *latencies, double flush_us)
{
    json_put_real(object, "wait_seconds",
                  (double)(counters->read_ns + counters->write_ns + counters->flush_ns) / NS_PER_S);
    json_put_real(object, "hdd_flush_seconds", flush_us / 1e6);
    for (size_t i = 0; i < TRACE_KINDS; i++)
        json_object_set_new(object, trace_kind_names[i], describe_latencies(&latencies[i]));
}

static void describe_all_waiting(json_t *total, const struct simulation *simulation,
                                 const struct client_counters *sum)
{
    struct latencies *all = must_calloc(TRACE_KINDS, sizeof(*all));
    double flush_us = 0;
    for (size_t i = 0; i < simulation->plan_input.count; i++) {
        flush_us += simulation->clients[i]->disk.flush_us;
        for (size_t kind = 0; kind < TRACE_KINDS; kind++)
            latencies_merge(&all[kind], &simulation->clients[i]->latencies[kind]);
    }
    describe_waiting(total, sum, all, flush_us);
    free(all);
}

static json_t *describe_guest(const struct simulation *simulation, size_t index, const char *name,
                              struct client_counters *sum)
{
    const struct model_client *model = simulation->clients[index];
    const struct planned_client *planned = &simulation->plan_input.clients[index];
    double mean_quota = simulation->epochs ? model->quota_sum / (double)simulation->epochs
                                           : (double)planned->plan.quota_blocks;
    json_t *object = json_object();
    struct client_status status;
    client_status(model->client, &status);
    add_counters(sum, &status.counters);
    json_put_text(object, "name", name);
    describe_counters(object, &status.counters);
    json_put_real(object, "hdd_busy_seconds", model->disk.busy_us / 1e6);
    json_put_text(object, "write_policy", write_policy_names[planned->plan.write_policy]);
    json_put_text(object, "eviction", eviction_names[planned->plan.eviction]);
    json_put_count(object, "quota_bytes",
                   planned->plan.quota_blocks * simulation->plan_input.block_bytes);
    json_put_count(object, "mean_quota_bytes",
                   (uint64_t)(mean_quota * simulation->plan_input.block_bytes));
    json_put_count(object, "used_bytes", status.used_bytes);
    json_put_bool(object, "misses_latency_target", planned->misses_target);
    json_put_text(object, "reason", planned->reason);
    describe_io_policy(object, &planned->plan.io_policy);
    describe_forecast(object, &planned->forecast);
    if (model->latencies)
        describe_waiting(object, &status.counters, model->latencies, model->disk.flush_us);
    return object;
}

json_t *describe_simulation(const struct simulation *simulation, char *const *names)
{
    const struct plan_input *input = &simulation->plan_input;
    json_t *total = json_object(), *clients = json_array(), *devices = json_array();
    struct client_counters sum = {0};
    struct engine_status status;
    double hdd_us = 0, ssd_us = 0;
    engine_status(simulation->engine, &status);
    for (size_t i = 0; i < input->count; i++) {
        json_t *client = describe_guest(simulation, i, names[i], &sum);
        struct outlook outlook;
        planner_outlook(simulation->planner, input->clients[i].id, &input->clients[i].disk_fit,
                        &outlook);
        describe_outlook(client, &outlook, &status, input->dirty_percent);
        json_array_append_new(clients, client);
        hdd_us += simulation->clients[i]->disk.busy_us;
    }
    sum.ssd_write_bytes = status.ssd_write_bytes;
    describe_counters(total, &sum);
    json_put_real(total, "hdd_busy_seconds", hdd_us / 1e6);
    if (simulation->hardware.takes_time)
        describe_all_waiting(total, simulation, &sum);
    for (unsigned i = 0; i < status.device_count; i++) {
        const struct model_disk *ssd = &simulation->ssds[i];
        ssd_us += ssd->busy_us;
        json_array_append_new(devices,
                              json_pack("{s:I, s:f, s:I, s:f}", "capacity_bytes",
                                        (json_int_t)status.devices[i].capacity_bytes, "speed",
                                        ssd->speed, "requests", (json_int_t)ssd->requests,
                                        "busy_seconds", ssd->busy_us / 1e6));
    }
    json_put_real(total, "ssd_busy_seconds", ssd_us / 1e6);
    return json_pack("{s:f, s:s, s:I, s:o, s:o, s:o, s:o}", "seconds",
                     (double)simulation->sim.now_ns / NS_PER_S, "partitioner",
                     partitioner_name(input->settings.partitioner), "cache_bytes",
                     (json_int_t)input->capacity_bytes, "total", total, "devices", devices,
                     "clients", clients, "epochs", describe_epochs(simulation, names));
}
