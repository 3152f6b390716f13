/* Decides when a stop is over. Its drain may take any time, as long as it makes progress. */
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "common/log.h"
#include "common/units.h"
#include "service/service.h"

/* How long a disk that hangs may hold up a stop that keeps dirty data. */
#define STOP_PATIENCE_NS (2 * NS_PER_S)
#define STALL_MIN_NS (10 * NS_PER_S)
#define CHECK_NS NS_PER_S
/* What the manager is asked to allow for closing the cache. */
#define CLOSE_NS (60 * NS_PER_S)

/* This is a crash, which loses nothing. */
static void abandon_cache(struct task *task)
{
    (void)task;
    log_error("the cache device does not answer; exiting without closing the cache");
    _exit(EXIT_FAILURE);
}

void stop_init(struct service *service)
{
    task_init(&service->last_drain.last_resort, abandon_cache);
}

void service_stop(struct service *service, bool keep_dirty)
{
    if (service->stop_deadline_ns || (service->is_stopping && !keep_dirty))
        return;
    log_info(keep_dirty ? "stopping; dirty data stays in the cache"
                        : "stopping after a drain; a second signal stops at once and keeps dirty "
                          "data in the cache");
    notify_manager("STOPPING=1");
    service->last_drain.progress = progress_begin_logged("draining");
    service->is_stopping = service->is_ready = true;
    service->stop_deadline_ns = keep_dirty ? monotonic_ns() + STOP_PATIENCE_NS : 0;
    LIST_FOR_EACH (node, &service->guests) {
        guest_set_goal(guest_of(node), keep_dirty ? GOAL_STOP_DIRTY : GOAL_STOP);
        if (keep_dirty)
            binding_allow_late_writes(&guest_of(node)->binding);
    }
    service_wake(service);
}

static bool has_stopped(const struct guest *guest)
{
    return !guest_is_online(guest) &&
           (guest->stage == GUEST_CLOSED ||
            (guest->stage == GUEST_OPENING && guest_dirty_bytes(guest) == 0));
}

static bool is_over(const struct service *service)
{
    LIST_FOR_EACH (node, &service->guests)
        if (!has_stopped(guest_of(node)))
            return false;
    return epochs_are_idle(&service->epochs) && !service->devices.is_busy &&
           list_is_empty(&service->freezes) && list_is_empty(&service->recoveries);
}

/* Dirty data falls only with each flush, so on a slow disk the writes in between count too. */
static struct stop_mark take_mark(const struct service *service)
{
    struct engine_status cache;
    engine_status(service->cache.engine, &cache);
    struct stop_mark mark = {.dirty_bytes = cache.dirty_bytes};
    LIST_FOR_EACH (node, &service->guests)
        mark.open_disks += !has_stopped(guest_of(node));
    for (const struct client *client = NULL;
         (client = engine_next_client(service->cache.engine, client));) {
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
    LIST_FOR_EACH (node, &service->guests)
        if (!has_stopped(guest_of(node)))
            timeout_ns = max_u64(timeout_ns, guest_of(node)->config.timeout_ns);
    timeout_ns = timeout_ns ?: client_config_default(service->config).timeout_ns;
    return max_u64(STALL_MIN_NS, 2 * timeout_ns);
}

static void give_up(struct service *service, uint64_t limit_ns, uint64_t now_ns)
{
    struct last_drain *drain = &service->last_drain;
    LIST_FOR_EACH (node, &service->guests)
        if (!has_stopped(guest_of(node)))
            log_error("client %s: its drain to %s is stuck", guest_of(node)->config.name,
                      guest_of(node)->config.backing);
    error_set(&drain->stall, 0,
              "the drain made no progress for %s, so %s of dirty data stays in the cache; when the "
              "disks answer, start the daemon again, or run 'nbdcachectl recover'",
              duration_text(limit_ns).text, size_text(take_mark(service).dirty_bytes).text);
    service_stop(service, true);
    loop_schedule(&service->real.loop, &drain->last_resort, now_ns + limit_ns);
}

static void check_progress(struct service *service, uint64_t now_ns)
{
    struct last_drain *drain = &service->last_drain;
    struct stop_mark mark = take_mark(service);
    uint64_t limit_ns = stall_limit_ns(service);
    if (drain->marked_ns == 0 || is_beyond(&mark, &drain->mark)) {
        char *state =
            must_format("EXTEND_TIMEOUT_USEC=%" PRIu64, (limit_ns + CLOSE_NS) / NS_PER_US);
        notify_manager(state);
        free(state);
        drain->mark = mark;
        drain->marked_ns = now_ns;
    } else if (now_ns - drain->marked_ns >= limit_ns) {
        give_up(service, limit_ns, now_ns);
    }
}

static void show_progress(struct service *service)
{
    struct last_drain *drain = &service->last_drain;
    uint64_t dirty_bytes = 0;
    LIST_FOR_EACH (node, &service->guests)
        dirty_bytes += guest_dirty_bytes(guest_of(node));
    if (dirty_bytes == 0)
        return;
    if (drain->most_dirty_bytes == 0)
        log_info("draining: %s of dirty data", size_text(dirty_bytes).text);
    drain->most_dirty_bytes = max_u64(drain->most_dirty_bytes, dirty_bytes);
    progress_show(&drain->progress, drain->most_dirty_bytes - dirty_bytes, drain->most_dirty_bytes);
}

void stop_advance(struct service *service, uint64_t now_ns)
{
    service->is_running =
        !is_over(service) && (!service->stop_deadline_ns || now_ns < service->stop_deadline_ns);
    if (!service->is_running || service->stop_deadline_ns ||
        now_ns < service->last_drain.next_check_ns)
        return;
    service->last_drain.next_check_ns = now_ns + CHECK_NS;
    show_progress(service);
    check_progress(service, now_ns);
}
