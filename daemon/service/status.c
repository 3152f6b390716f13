#include "service/status.h"

#include <string.h>

#include "common/json.h"
#include "control/describe.h"
#include "service/service.h"

#define LOST_RANGES_LISTED 100

static const char *state_of(const struct export *export)
{
    if (!export)
        return "orphaned";
    if (export->goal != GOAL_SERVE)
        return export->goal == GOAL_REMOVE ? "removing" : "stopping";
    /* A released disk that is refused while it has dirty data cannot serve anyone. */
    if (export->failure && (!export_is_online(export) ||
                            (export->disk.stage != STAGE_ATTACHED && export_dirty_bytes(export))))
        return "failed";
    if (export_awaits_demand(export))
        return "waiting";
    return export_is_online(export) ? "online" : "starting";
}

static const char *disk_state_of(const struct export *export)
{
    if (!export || (export->disk.stage != STAGE_ATTACHED && export->disk.stage != STAGE_CLOSING))
        return "released";
    return export_is_frozen(export) ? "frozen" : "held";
}

static const char *error_of(const struct export *export, const struct client_status *status,
                            struct error *buffer)
{
    if (export_disk_fault(&export->disk))
        return export_disk_fault(&export->disk);
    if (export->failure)
        return export->error.text;
    if (export->hold.trouble.text[0])
        return export->hold.trouble.text;
    if (!status->backing_error || export->disk.stage != STAGE_ATTACHED)
        return NULL;
    error_set(buffer, 0, "cannot write back to %s: %s", export->config.backing,
              strerror(-status->backing_error));
    return buffer->text;
}

static void describe_export(json_t *object, const struct export *export,
                            const struct client_status *status)
{
    struct frontend_status frontend = frontend_status(&export->frontend);
    char *uri = config_client_uri(export->runtime->boot_config->run_dir, export->config.name);
    json_put_text(object, "uri", uri);
    free(uri);
    json_put_bool(object, "read_only", export->config.read_only);
    json_put_text(object, "frontend", export->config.is_direct ? "direct" : "nbdkit");
    json_put_count(object, "nbdkit_pid", frontend.process_id);
    json_put_text(object, "listen", frontend.tcp_address);
    json_put_count(object, "connections", frontend.connections);
    json_put_bool(object, "single_writer", export->config.single_writer);
    json_put_bool(object, "writer_conflict", frontend.has_writer_conflict);
    json_put_count(object, "refused_writes", frontend.refused_writes);
    json_put_bool(object, "cannot_flush", binding_cannot_flush(&export->disk.binding));
    json_put_bool(object, "server_is_away", binding_is_cut_off(&export->disk.binding));
    json_put_text(object, "reason", export->plan.reason);
    describe_forecast(object, &export->plan.forecast);
    json_put_real(object, "latency_target_seconds",
                  (double)export->config.settings.latency_target_ns / NS_PER_S);
    json_put_bool(object, "misses_latency_target", export->plan.misses_target);
    struct error buffer;
    const char *error = error_of(export, status, &buffer);
    if (error)
        json_put_text(object, "error", error);
}

/* Either may be NULL. */
static json_t *describe_client(const struct export *export, const struct client *client,
                               const struct engine_status *cache)
{
    struct client_status status = {.write_policy = WRITE_POLICY_OFF, .plan.eviction = EVICTION_LRU};
    json_t *object = json_object();
    if (client)
        client_status(client, &status);
    json_put_text(object, "name", export ? export->config.name : client_record(client)->name);
    json_put_text(object, "state", state_of(export));
    json_put_text(object, "disk", disk_state_of(export));
    json_put_text(object, "backing",
                  export ? export->config.backing : client_record(client)->locator);
    json_put_text(object, "format",
                  disk_format_name(export ? export->config.format
                                          : identity_format(client_record(client)->identity)));
    json_put_count(object, "size_bytes", client ? client_record(client)->size_bytes : 0);
    json_put_text(object, "write_policy", write_policy_names[status.write_policy]);
    json_put_text(object, "eviction", eviction_names[status.plan.eviction]);
    describe_io_policy(object, &status.plan.io_policy);
    json_put_bool(object, "draining", status.draining);
    json_put_count(object, "quota_bytes", status.plan.quota_blocks * cache->block_bytes);
    json_put_count(object, "limit_bytes",
                   min_u64(status.plan.limit_blocks, cache->capacity_bytes / cache->block_bytes) *
                       cache->block_bytes);
    json_put_count(object, "used_bytes", status.used_bytes);
    json_put_count(object, "ram_quota_bytes", status.plan.ram_blocks * cache->block_bytes);
    json_put_count(object, "ram_used_bytes", status.ram_used_bytes);
    json_put_count(object, "dirty_bytes", status.dirty_bytes);
    json_put_real(object, "dirty_age_seconds", (double)status.dirty_age_ns / NS_PER_S);
    json_put_count(object, "warming_bytes", status.warming_bytes);
    json_put_count(object, "lost_bytes", status.lost_bytes);
    json_put_count(object, "lost_write_bytes", status.lost_write_bytes);
    json_object_set_new(object, "lost_ranges",
                        client ? describe_ranges(client, client_next_lost, LOST_RANGES_LISTED)
                               : json_array());
    describe_counters(object, &status.counters);
    if (export)
        describe_export(object, export, &status);
    else
        json_put_text(object, "error",
                      "it has dirty data but is not in the config; list it again, or run "
                      "'nbdcachectl recover'");
    return object;
}

json_t *status_of(struct service *service)
{
    const struct engine *engine = service->runtime.cache.engine;
    json_t *status = json_object(), *clients = json_array();
    struct engine_status cache;
    engine_status(engine, &cache);
    LIST_FOR_EACH (node, &service->exports.list) {
        const struct export *export = export_of(node);
        json_array_append_new(
            clients,
            describe_client(
                export, export->client ?: engine_find_client(engine, export->config.name), &cache));
    }
    for (const struct client *client = NULL; (client = engine_next_client(engine, client));)
        if (client_dirty_bytes(client) &&
            !exports_find(&service->exports, client_record(client)->name))
            json_array_append_new(clients, describe_client(NULL, client, &cache));
    json_put_bool(status, "stopping", service->runtime.is_stopping);
    json_put_count(status, "epoch", service->epochs.count);
    json_put_real(status, "epoch_seconds",
                  (double)service->runtime.config->policy.epoch_ns / NS_PER_S);
    json_put_text(status, "partitioner",
                  partitioner_name(service->runtime.config->policy.partitioner));
    json_put_real(status, "uptime_seconds",
                  (double)(monotonic_ns() - service->runtime.started_ns) / NS_PER_S);
    json_put_real(status, "dirty_age_limit_seconds",
                  (double)service->runtime.config->engine.dirty_age_ns / NS_PER_S);
    json_put_text(status, "run_dir", service->runtime.boot_config->run_dir);
    json_put_text(status, "io", service->runtime.real.has_uring ? "io_uring" : "threads");
    json_put_count(status, "dropped_samples", service->epochs.dropped_samples);
    json_object_set_new(status, "cache", describe_cache(engine));
    json_object_set_new(status, "clients", clients);
    return status;
}

static json_t *status_for_http(struct http_server *http)
{
    return status_of(CONTAINER_OF(http, struct service, http));
}

int status_publish(struct service *service, struct error *error)
{
    const struct tcp_address *wanted = &service->runtime.config->metrics_address;
    if (strcmp(wanted->text, service->http.address.text) == 0)
        return 0;
    http_close(&service->http);
    return wanted->text[0]
               ? http_open(&service->http, &service->runtime.real, wanted, status_for_http, error)
               : 0;
}
