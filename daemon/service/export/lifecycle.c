#include "service/export/lifecycle.h"

#include <errno.h>
#include <string.h>

#include "common/log.h"
#include "common/units.h"
#include "service/export/export.h"

static struct export *owner_of(struct export_disk *disk)
{
    return CONTAINER_OF(disk, struct export, disk);
}

static void join_planner(struct export *export)
{
    export_set_client(export, export->disk.binding.client);
    export_plan_restart(&export->plan, runtime_next_serial(export->runtime));
    epochs_replan(export->lifecycle.epochs);
}

static void leave_planner(struct export *export)
{
    if (!export->client)
        return;
    client_set_plan(export->client, &CLIENT_DEFAULT_PLAN);
    export_set_client(export, NULL);
    epochs_replan(export->lifecycle.epochs);
}

/* If a released disk cannot be opened again, the export fails only if it has dirty data. */
static void opened(struct export_disk *disk, int result)
{
    struct export *export = owner_of(disk);
    if (result == 0) {
        export->lifecycle.has_last_drain = false;
        export_start_afresh(export);
        if (!export->client)
            join_planner(export);
    } else if (!export_is_stale(export) && !export_awaits_demand(export) &&
               (!export->client || export_dirty_bytes(export))) {
        export_fail(export, result, export->disk.binding.error.text);
    }
    hold_note_opened(export, result);
    runtime_wake(export->runtime);
}

static void start_listening(struct export *export)
{
    struct error error;
    int result = export->client ? frontend_serve(&export->frontend, export->client, &error)
                                : frontend_listen(&export->frontend, &error);
    export->lifecycle.has_last_drain = false;
    if (result < 0)
        export_fail(export, result, error.text);
    else
        export_clear_failure(export);
}

static void closed(struct export_disk *disk, int result)
{
    struct export *export = owner_of(disk);
    if (export->goal != GOAL_SERVE && result < 0 && !export->failure)
        export_fail(export, result, export->disk.binding.error.text);
    hold_note_closed(export, result);
    runtime_wake(export->runtime);
}

/* A removal keeps trying, unless what is left can never be written. */
static void note_last_drain(struct export *export, int result)
{
    struct error error;
    export->lifecycle.has_last_drain = result == 0 || result == -EBADMSG ||
                                       export->goal != GOAL_REMOVE ||
                                       export_disk_fault(&export->disk);
    if (result >= 0)
        export_clear_failure(export);
    export_disk_describe_drain(&export->disk, &error);
    if (result < 0 && export->goal != GOAL_SERVE)
        export_fail(export, result, error.text);
}

static void drain_begins(struct export_disk *disk)
{
    struct export *export = owner_of(disk);
    export->lifecycle.drain_is_last = export_is_leaving(export);
    hold_note_drain_begun(export);
}

static void drained(struct export_disk *disk, int result)
{
    struct export *export = owner_of(disk);
    if (export->lifecycle.drain_is_last && export_is_leaving(export) && result != -ECANCELED)
        note_last_drain(export, result);
    else
        hold_note_drained(export, result);
    /* The next step is taken at once, before a queued write can make a block dirty again. */
    if (export->disk.stage == STAGE_ATTACHED)
        lifecycle_advance(export);
    runtime_wake(export->runtime);
}

static void advance_leaving(struct export *export, bool may_retry)
{
    if (export->goal == GOAL_STOP_DIRTY || export->is_recovering ||
        (export->lifecycle.has_last_drain && !export->disk.drains.is_running))
        export_disk_close(&export->disk);
    else if (!export->disk.drains.is_running && (export_disk_has_drain(&export->disk) || may_retry))
        export_disk_drain(&export->disk);
}

static void advance_attached(struct export *export, bool may_retry)
{
    if (export->disk.is_busy)
        return;
    export_disk_configure(&export->disk, &export->config);
    if (export_is_leaving(export) || export->is_recovering) {
        if (!export->freeze)
            advance_leaving(export, may_retry);
        return;
    }
    if (!export->disk.drains.is_running && export_disk_has_drain(&export->disk) &&
        !export_must_not_drain(export))
        export_disk_drain(&export->disk);
    hold_advance_open(export);
}

/* A client that was renamed has to drain under its old name first. */
static bool disk_is_being_left(const struct export *export)
{
    LIST_FOR_EACH (node, export->lifecycle.exports) {
        const struct export *other = export_of(node);
        if (other->goal == GOAL_REMOVE && other->disk.stage != STAGE_CLOSED && !other->failure &&
            strcmp(other->config.backing, export->config.backing) == 0)
            return true;
    }
    return false;
}

static void advance_removal(struct export *export)
{
    uint64_t dirty_bytes = export_dirty_bytes(export);
    if (!export->disk.is_forgotten && export_remembered_client(export) && dirty_bytes == 0) {
        export_disk_forget(&export->disk, export_remembered_client(export));
        return;
    }
    if (dirty_bytes)
        log_error("client %s is not in the config, but the cache holds %s of its dirty data; list "
                  "it again, or run 'nbdcachectl recover %s'",
                  export->config.name, size_text(dirty_bytes).text, export->config.name);
    else
        log_info("client %s is removed", export->config.name);
    export_disk_retire(&export->disk);
}

static void advance_closed(struct export *export)
{
    if (export_is_leaving(export) || export->is_recovering) {
        if (export->freeze)
            return;
        leave_planner(export);
    }
    if (export->is_recovering)
        return;
    export_disk_configure(&export->disk, &export->config);
    if (export->goal == GOAL_REMOVE) {
        advance_removal(export);
    } else if (export->goal == GOAL_SERVE && hold_advance_closed(export) &&
               !disk_is_being_left(export)) {
        export_disk_open(&export->disk);
    } else if (export_awaits_demand(export) && export->frontend.state == FRONTEND_CLOSED &&
               monotonic_ns() >= export->retry_ns) {
        /* It may listen now that its disk is configured, and no open will end to wake it. */
        runtime_wake(export->runtime);
    }
}

void lifecycle_advance(struct export *export)
{
    bool may_retry = monotonic_ns() >= export->retry_ns;
    hold_clear_due(export);
    if (export->suspension.step != SUSPENSION_NONE) {
        suspension_advance(export);
        return;
    }
    if (growth_advance(export))
        return;
    /* After any other failure, the disk may still open while its guests wait. */
    if (export->goal != GOAL_SERVE || export->is_recovering || export->failure == -ESTALE)
        frontend_end_orphans(&export->frontend);
    if (export_is_leaving(export) || export->is_recovering) {
        frontend_close(&export->frontend);
        hold_note_withdrawn(export);
    } else if (export->client && export->plan.is_planned &&
               !frontend_is_complete(&export->frontend) && may_retry) {
        start_listening(export);
    } else if (export_awaits_demand(export)) {
        if (may_retry && (export->frontend.state == FRONTEND_CLOSED || export->failure))
            start_listening(export);
    } else if (!frontend_is_online(&export->frontend) && !export_is_expected(export)) {
        frontend_close(&export->frontend);
    }
    if (export->disk.stage == STAGE_CLOSED)
        advance_closed(export);
    else if (export->disk.stage == STAGE_ATTACHED)
        advance_attached(export, may_retry);
}

static void disk_changed(struct export_disk *disk)
{
    runtime_wake(owner_of(disk)->runtime);
}

void lifecycle_init(struct export *export, struct epochs *epochs, const struct list *exports)
{
    static const struct export_disk_events events = {.opened = opened,
                                                     .closed = closed,
                                                     .drain_begins = drain_begins,
                                                     .drained = drained,
                                                     .changed = disk_changed};
    struct runtime *runtime = export->runtime;
    struct engine_status cache;
    engine_status(runtime->cache.engine, &cache);
    export->lifecycle = (struct lifecycle){.epochs = epochs, .exports = exports};
    export->hold.defers_admission = growth_precedes_admission;
    export_disk_init(&export->disk, &runtime->cache, &events);
    frontend_init(&export->frontend,
                  &(struct frontend_params){
                      .driver = runtime_driver_for(runtime, &export->config),
                      .run_dir = runtime->boot_config->run_dir,
                      .config = &export->config,
                      .connections = {&runtime->real, cache.block_bytes, hold_note_connections}});
    recall_lost_writes(export_remembered_client(export));
}
