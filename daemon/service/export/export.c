#include "service/export/export.h"

#include <errno.h>
#include <string.h>

#include "common/log.h"

void export_init(struct export *export, struct runtime *runtime, const struct client_config *config)
{
    export->runtime = runtime;
    export->config = *config;
    export->goal = runtime->is_stopping ? GOAL_STOP : GOAL_SERVE;
}

void export_set_config(struct export *export, const struct client_config *config)
{
    export->config = *config;
}

void export_set_client(struct export *export, struct client *client)
{
    export->client = client;
}

void export_set_freeze(struct export *export, const struct freeze_state *freeze)
{
    export->freeze = freeze;
}

void export_set_recovering(struct export *export, bool is_recovering)
{
    export->is_recovering = is_recovering;
}

struct client *export_remembered_client(const struct export *export)
{
    return engine_find_client(export->runtime->cache.engine, export->config.name);
}

uint64_t export_dirty_bytes(const struct export *export)
{
    return client_dirty_bytes(export->client ?: export_remembered_client(export));
}

bool export_describe_loss(const struct export *export, struct error *error)
{
    return describe_lost_writes(export->client ?: export_remembered_client(export), error);
}

bool export_is_online(const struct export *export)
{
    return frontend_is_online(&export->frontend);
}

bool export_has_guests(const struct export *export)
{
    const struct connections *set = &export->frontend.connections;
    return set->admitted_count || set->returning_count;
}

bool export_is_stale(const struct export *export)
{
    return strcmp(export->disk.binding.config.backing, export->config.backing) != 0 ||
           is_qcow2(&export->disk.binding.config) != is_qcow2(&export->config) ||
           export->disk.binding.config.read_only != export->config.read_only;
}

bool export_is_leaving(const struct export *export)
{
    return export->goal != GOAL_SERVE || export_is_stale(export);
}

bool export_is_expected(const struct export *export)
{
    bool is_missing = export->failure == -ENOENT || export->failure == -ENXIO ||
                      export->failure == -ENODEV || export->failure == -ENOMEDIUM ||
                      export->failure == -ENOTCONN;
    return !frontend_is_online(&export->frontend) && !export_is_leaving(export) &&
           !export_awaits_demand(export) && !export->is_recovering &&
           export->suspension.step == SUSPENSION_NONE &&
           (!export->failure || (is_missing && monotonic_ns() < export->runtime->wait_until_ns));
}

bool export_awaits_demand(const struct export *export)
{
    return export->config.open_on_demand && !export->client && !export_is_leaving(export) &&
           !export->is_recovering && export_dirty_bytes(export) == 0;
}

bool export_is_settled(const struct export *export)
{
    if (export_awaits_demand(export) && export->frontend.state == FRONTEND_LISTENING)
        return !export->hold.wants_check;
    return export->failure ||
           (!export_is_leaving(export) && frontend_is_complete(&export->frontend) &&
            !export->hold.wants_check && growth_is_settled(&export->growth) &&
            (export->disk.stage == STAGE_ATTACHED || export_dirty_bytes(export) == 0));
}

void export_fail(struct export *export, int result, const char *text)
{
    if (export->failure != result || strcmp(export->error.text, text) != 0)
        log_error("client %s: %s", export->config.name, text);
    export->failure = error_set(&export->error, result, "%s", text);
    export->retry_ns = monotonic_ns() +
                       (result == -ESTALE || result == -EMEDIUMTYPE ? REFUSED_RETRY_NS : RETRY_NS);
}

void export_set_goal(struct export *export, enum export_goal goal)
{
    export->goal = goal;
    export_start_afresh(export);
    runtime_wake(export->runtime);
}

void export_clear_failure(struct export *export)
{
    export->failure = 0;
}

void export_start_afresh(struct export *export)
{
    export->failure = 0;
    export->retry_ns = 0;
}

bool export_is_pinned(const struct export *export)
{
    return export->freeze && export->freeze->step > FREEZE_OPENING;
}

bool export_must_not_drain(const struct export *export)
{
    return export->freeze && export->freeze->step > FREEZE_DRAINING;
}

bool export_is_frozen(const struct export *export)
{
    return export->freeze && export->freeze->has_held;
}

bool export_is_thawing(const struct export *export)
{
    return export && export->freeze && export->freeze->step == FREEZE_THAWING;
}
