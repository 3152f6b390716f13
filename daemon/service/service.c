#include "service/service.h"

#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

static void advance(struct task *task)
{
    struct service *service = CONTAINER_OF(task, struct service, runtime.task);
    uint64_t now_ns = monotonic_ns();
    if (!service->runtime.is_running)
        return;
    uint64_t due_ns = exports_advance(&service->exports, now_ns);
    freezes_advance(&service->freezes);
    recoveries_advance(&service->recoveries);
    devices_advance(&service->devices);
    consider_due(&due_ns, start_advance(service, now_ns), now_ns);
    amend_advance(service);
    calls_advance(service);
    reload_advance(service);
    consider_due(&due_ns, restart_advance(service, now_ns), now_ns);
    if (service->restart.step == RESTART_LEAVING)
        return;
    if (service->runtime.is_stopping)
        stop_advance(service, now_ns);

    consider_due(&due_ns, service->calls.next_progress_ns, now_ns);
    consider_due(&due_ns, service->stop.next_check_ns, now_ns);
    consider_due(&due_ns, service->stop.deadline_ns, now_ns);
    if (service->runtime.is_stopping && !epochs_are_idle(&service->epochs))
        consider_due(&due_ns, now_ns + NS_PER_MS, now_ns);
    if (due_ns != LOOP_NEVER)
        loop_schedule(&service->runtime.real.loop, &service->timer, due_ns);
}

static void timer_fired(struct task *task)
{
    runtime_wake(&CONTAINER_OF(task, struct service, timer)->runtime);
}

static void on_signal(struct ev_loop *ev, ev_signal *watcher, int events)
{
    struct service *service = watcher->data;
    (void)ev, (void)events;
    if (service->restart.step == RESTART_LEAVING) {
        restart_hold_signal(&service->restart, watcher->signum);
    } else if (watcher->signum == SIGHUP) {
        reload_ask(&service->reload);
        runtime_wake(&service->runtime);
    } else if (service->stop.deadline_ns && monotonic_ns() > service->stop.deadline_ns) {
        /* The cache device hangs. Like a crash, this exit loses no answered write. */
        _exit(EXIT_FAILURE);
    } else {
        stop_begin(service, service->runtime.is_stopping);
    }
}

/* Signals that come while the cache opens are acted on afterwards. */
void service_init(struct service *service, struct config *config, uint64_t wait_ns)
{
    static const int numbers[] = {SIGHUP, SIGTERM, SIGINT};
    runtime_init(&service->runtime, config, wait_ns, advance);
    exports_init(&service->exports, &service->runtime, &service->epochs);
    devices_init(&service->devices, &service->runtime, &service->epochs);
    freezes_init(&service->freezes, &service->exports, &service->control);
    recoveries_init(&service->recoveries, &service->exports, &service->control);
    service->run_dir_lock = -1;
    task_init(&service->timer, timer_fired);
    stop_init(&service->stop);
    for (size_t i = 0; i < ARRAY_LENGTH(numbers); i++) {
        ev_signal_init(&service->signals[i], on_signal, numbers[i]);
        service->signals[i].data = service;
        ev_signal_start(service->runtime.real.ev, &service->signals[i]);
    }
    /* A restart in place has blocked them. */
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
}
