#include "service/stop.h"

#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "common/log.h"
#include "common/notify.h"
#include "common/units.h"
#include "service/service.h"

/* How long a disk that hangs may hold up a stop that keeps dirty data. */
#define STOP_PATIENCE_NS (2 * NS_PER_S)
#define STALL_MIN_NS (10 * NS_PER_S)
#define CHECK_NS NS_PER_S
/* What the manager is asked to allow for closing the cache. */
#define CLOSE_NS (60 * NS_PER_S)

/* Exiting at once is like a crash, which loses no answered write. */
static void abandon_cache(struct task *task)
{
    (void)task;
    log_error("the cache device does not answer; exiting without closing the cache");
    _exit(EXIT_FAILURE);
}

void stop_init(struct stop *stop)
{
    task_init(&stop->last_resort, abandon_cache);
}

void stop_begin(struct service *service, bool keep_dirty)
{
    if (service->stop.deadline_ns || (service->runtime.is_stopping && !keep_dirty))
        return;
    log_info(keep_dirty ? "stopping without a drain; any dirty data stays in the cache"
                        : "stopping after a drain; a second signal stops at once and keeps dirty "
                          "data in the cache");
    notify_manager("STOPPING=1");
    service->stop.progress = progress_begin_logged("draining");
    runtime_begin_stop(&service->runtime);
    service->stop.deadline_ns = keep_dirty ? monotonic_ns() + STOP_PATIENCE_NS : 0;
    LIST_FOR_EACH (node, &service->exports.list) {
        export_set_goal(export_of(node), keep_dirty ? GOAL_STOP_DIRTY : GOAL_STOP);
        if (keep_dirty)
            binding_allow_late_writes(&export_of(node)->disk.binding);
    }
    runtime_wake(&service->runtime);
}

static bool has_stopped(const struct export *export)
{
    return !export_is_online(export) && export->suspension.step == SUSPENSION_NONE &&
           (export->disk.stage == STAGE_CLOSED ||
            (export->disk.stage == STAGE_OPENING && export_dirty_bytes(export) == 0));
}

static bool is_over(const struct service *service)
{
    LIST_FOR_EACH (node, &service->exports.list)
        if (!has_stopped(export_of(node)))
            return false;
    return epochs_are_idle(&service->epochs) && !service->devices.is_busy &&
           list_is_empty(&service->freezes.list) && list_is_empty(&service->recoveries.list);
}

/* Dirty data falls only with each flush, so on a slow disk the writes in between count too. */
static struct stop_mark take_mark(const struct service *service)
{
    struct engine_status cache;
    engine_status(service->runtime.cache.engine, &cache);
    struct stop_mark mark = {.dirty_bytes = cache.dirty_bytes};
    LIST_FOR_EACH (node, &service->exports.list)
        mark.open_disks += !has_stopped(export_of(node));
    for (const struct client *client = NULL;
         (client = engine_next_client(service->runtime.cache.engine, client));) {
        struct client_status status;
        client_status(client, &status);
        mark.written_bytes += status.backing_error ? 0 : status.counters.backing_write_bytes;
    }
    return mark;
}

static bool is_beyond(const struct stop_mark *mark, const struct stop_mark *earlier)
{
    return mark->dirty_bytes < earlier->dirty_bytes || mark->open_disks < earlier->open_disks ||
           mark->written_bytes > earlier->written_bytes;
}

/* A server that goes away has its timeout to come back, and as much again to answer. */
static uint64_t stall_limit_ns(const struct service *service)
{
    uint64_t timeout_ns = 0;
    LIST_FOR_EACH (node, &service->exports.list)
        if (!has_stopped(export_of(node)))
            timeout_ns = max_u64(timeout_ns, export_of(node)->config.timeout_ns);
    timeout_ns = timeout_ns ?: client_config_default(service->runtime.config).timeout_ns;
    return max_u64(STALL_MIN_NS, 2 * timeout_ns);
}

static void give_up(struct service *service, uint64_t limit_ns, uint64_t now_ns)
{
    struct stop *stop = &service->stop;
    LIST_FOR_EACH (node, &service->exports.list)
        if (!has_stopped(export_of(node)))
            log_error("client %s: its drain to %s is stuck", export_of(node)->config.name,
                      export_of(node)->config.backing);
    error_set(&stop->stall, 0,
              "the drain made no progress for %s, so %s of dirty data stays in the cache; when the "
              "disks answer, start the daemon again, or run 'nbdcachectl recover'",
              duration_text(limit_ns).text, size_text(take_mark(service).dirty_bytes).text);
    stop_begin(service, true);
    loop_schedule(&service->runtime.real.loop, &stop->last_resort, now_ns + limit_ns);
}

static void check_progress(struct service *service, uint64_t now_ns)
{
    struct stop *stop = &service->stop;
    struct stop_mark mark = take_mark(service);
    uint64_t limit_ns = stall_limit_ns(service);
    if (stop->marked_ns == 0 || is_beyond(&mark, &stop->mark)) {
        char *state =
            must_format("EXTEND_TIMEOUT_USEC=%" PRIu64, (limit_ns + CLOSE_NS) / NS_PER_US);
        notify_manager(state);
        free(state);
        stop->mark = mark;
        stop->marked_ns = now_ns;
    } else if (now_ns - stop->marked_ns >= limit_ns) {
        give_up(service, limit_ns, now_ns);
    }
}

static void show_progress(struct service *service)
{
    struct stop *stop = &service->stop;
    uint64_t dirty_bytes = 0;
    LIST_FOR_EACH (node, &service->exports.list)
        dirty_bytes += export_dirty_bytes(export_of(node));
    if (dirty_bytes == 0)
        return;
    if (stop->most_dirty_bytes == 0)
        log_info("draining: %s of dirty data", size_text(dirty_bytes).text);
    stop->most_dirty_bytes = max_u64(stop->most_dirty_bytes, dirty_bytes);
    progress_show(&stop->progress, stop->most_dirty_bytes - dirty_bytes, stop->most_dirty_bytes);
}

void stop_finish(struct stop *stop)
{
    task_cancel(&stop->last_resort);
}

void stop_advance(struct service *service, uint64_t now_ns)
{
    if (is_over(service) || (service->stop.deadline_ns && now_ns >= service->stop.deadline_ns))
        runtime_end(&service->runtime);
    if (!service->runtime.is_running || service->stop.deadline_ns ||
        now_ns < service->stop.next_check_ns)
        return;
    service->stop.next_check_ns = now_ns + CHECK_NS;
    show_progress(service);
    check_progress(service, now_ns);
}
