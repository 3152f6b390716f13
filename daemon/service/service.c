/* The task that moves the service on, from its start to the end of its stop. */
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "service/service.h"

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
    consider(&due_ns, start_advance(service, now_ns), now_ns);
    calls_advance(service);
    reload_advance(service);
    if (service->is_stopping)
        stop_advance(service, now_ns);

    consider(&due_ns, service->next_progress_ns, now_ns);
    consider(&due_ns, service->last_drain.next_check_ns, now_ns);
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
    stop_init(service);
    for (size_t i = 0; i < ARRAY_LENGTH(numbers); i++) {
        ev_signal_init(&service->signals[i], on_signal, numbers[i]);
        service->signals[i].data = service;
        ev_signal_start(service->real.ev, &service->signals[i]);
    }
}
