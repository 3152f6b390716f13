/* The task that moves the service on, from its start to the end of its stop. */
#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/log.h"
#include "common/units.h"
#include "service/service.h"

/* How long a disk that hangs may hold up readiness, and a stop that keeps dirty data. */
#define START_PATIENCE_NS (2 * NS_PER_S)
#define STOP_PATIENCE_NS (2 * NS_PER_S)
#define STOP_LOG_NS NS_PER_S

void service_wake(struct service *service)
{
    if (service->is_running)
        loop_defer(&service->real.loop, &service->task);
}

struct guest *service_find_guest(const struct service *service, const char *name)
{
    LIST_FOR_EACH (node, &service->guests)
        if (strcmp(guest_of(node)->config.name, name) == 0)
            return guest_of(node);
    return NULL;
}

bool service_is_settled(const struct service *service)
{
    LIST_FOR_EACH (node, &service->guests)
        /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it loses track of list_remove. */
        if (!guest_is_settled(guest_of(node)))
            return false;
    return !service->epochs.is_planning && !service->devices.are_due;
}

void service_stop(struct service *service, bool keep_dirty)
{
    if (service->stop_deadline_ns || (service->is_stopping && !keep_dirty))
        return;
    log_info(keep_dirty ? "stopping; dirty data stays in the cache"
                        : "stopping after a drain; a second signal stops at once and keeps dirty "
                          "data in the cache");
    notify_manager("STOPPING=1");
    service->last_drain = progress_begin_logged("draining");
    service->is_stopping = service->is_ready = true;
    service->stop_deadline_ns = keep_dirty ? monotonic_ns() + STOP_PATIENCE_NS : 0;
    LIST_FOR_EACH (node, &service->guests)
        guest_set_goal(guest_of(node), keep_dirty ? GOAL_STOP_DIRTY : GOAL_STOP);
    service_wake(service);
}

/* With no disk to serve and none that is likely to come, running on would only hide the cause. */
static bool is_hopeless(const struct service *service)
{
    bool any = false;
    LIST_FOR_EACH (node, &service->guests) {
        const struct guest *guest = guest_of(node);
        if (guest->goal == GOAL_SERVE &&
            (!guest->failure || guest->failure == -ENOTCONN || guest_is_online(guest)))
            return false;
        any |= guest->goal == GOAL_SERVE;
    }
    return any;
}

static void advance_start(struct service *service, uint64_t now_ns)
{
    bool is_settled = service_is_settled(service);
    if (!service->is_ready && (is_settled || now_ns >= service->started_ns + START_PATIENCE_NS)) {
        service->is_ready = true;
        notify_manager("READY=1");
    }
    if (service->has_started || !is_settled || service->is_stopping)
        return;
    service->has_started = true;
    service->has_given_up = is_hopeless(service);
    if (service->has_given_up)
        service_stop(service, true);
}

static void advance_stop(struct service *service, uint64_t now_ns)
{
    bool is_over = epochs_are_idle(&service->epochs) && !service->devices.is_busy &&
                   list_is_empty(&service->freezes) && list_is_empty(&service->recoveries);
    uint64_t dirty_bytes = 0;
    LIST_FOR_EACH (node, &service->guests) {
        const struct guest *guest = guest_of(node);
        uint64_t own_bytes = guest_dirty_bytes(guest);
        is_over &= !guest_is_online(guest);
        is_over &=
            guest->stage == GUEST_CLOSED || (guest->stage == GUEST_OPENING && own_bytes == 0);
        dirty_bytes += own_bytes;
    }
    service->is_running =
        !is_over && (!service->stop_deadline_ns || now_ns < service->stop_deadline_ns);
    if (service->is_running && !service->stop_deadline_ns && now_ns >= service->next_log_ns) {
        if (dirty_bytes && service->most_dirty_bytes == 0)
            log_info("draining: %s of dirty data", size_text(dirty_bytes).text);
        service->most_dirty_bytes = max_u64(service->most_dirty_bytes, dirty_bytes);
        if (dirty_bytes)
            progress_show(&service->last_drain, service->most_dirty_bytes - dirty_bytes,
                          service->most_dirty_bytes);
        notify_manager("EXTEND_TIMEOUT_USEC=60000000");
        service->next_log_ns = now_ns + STOP_LOG_NS;
    }
}

static void consider(uint64_t *earliest_ns, uint64_t time_ns, uint64_t now_ns)
{
    if (time_ns > now_ns)
        *earliest_ns = min_u64(*earliest_ns, time_ns);
}

static void advance(struct task *task)
{
    struct service *service = CONTAINER_OF(task, struct service, task);
    uint64_t now_ns = monotonic_ns(), due_ns = LOOP_NEVER;
    if (!service->is_running)
        return;
    LIST_FOR_EACH_SAFE (node, &service->guests) {
        struct guest *guest = guest_of(node);
        guest_advance(guest);
        consider(&due_ns, guest->retry_ns, now_ns);
        consider(&due_ns, guest->hold.due_ns, now_ns);
        if (guest->stage == GUEST_GONE) {
            list_remove(node);
            free(guest);
        }
    }
    freezes_advance(service);
    recoveries_advance(service);
    devices_advance(service);
    advance_start(service, now_ns);
    calls_advance(service);
    reload_advance(service);
    if (service->is_stopping)
        advance_stop(service, now_ns);

    consider(&due_ns, service->started_ns + START_PATIENCE_NS, now_ns);
    consider(&due_ns, service->next_progress_ns, now_ns);
    consider(&due_ns, service->next_log_ns, now_ns);
    consider(&due_ns, service->stop_deadline_ns, now_ns);
    if (service->is_stopping && !epochs_are_idle(&service->epochs))
        consider(&due_ns, now_ns + NS_PER_MS, now_ns);
    if (due_ns != LOOP_NEVER)
        loop_schedule(&service->real.loop, &service->timer, due_ns);
}

static void timer_fired(struct task *task)
{
    service_wake(CONTAINER_OF(task, struct service, timer));
}

static void on_signal(struct ev_loop *ev, ev_signal *watcher, int events)
{
    struct service *service = watcher->data;
    (void)ev, (void)events;
    if (watcher->signum == SIGHUP) {
        service->reload.wanted++;
        service_wake(service);
    } else if (service->stop_deadline_ns && monotonic_ns() > service->stop_deadline_ns) {
        /* The cache device itself hangs. This is a crash, which loses nothing. */
        _exit(EXIT_FAILURE);
    } else {
        service_stop(service, service->is_stopping);
    }
}

/* Signals that come while the cache opens are acted on afterwards. */
void service_init(struct service *service)
{
    static const int numbers[] = {SIGHUP, SIGTERM, SIGINT};
    list_init(&service->guests);
    list_init(&service->freezes);
    list_init(&service->recoveries);
    task_init(&service->task, advance);
    task_init(&service->timer, timer_fired);
    for (size_t i = 0; i < ARRAY_LENGTH(numbers); i++) {
        ev_signal_init(&service->signals[i], on_signal, numbers[i]);
        service->signals[i].data = service;
        ev_signal_start(service->real.ev, &service->signals[i]);
    }
}
