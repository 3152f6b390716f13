#include "service/restart/restart.h"

#include <errno.h>
#include <inttypes.h>
#include <sys/mman.h>
#include <unistd.h>

#include "common/inherited.h"
#include "common/json.h"
#include "common/log.h"
#include "common/notify.h"
#include "common/units.h"
#include "service/restart/note.h"
#include "service/restart/program.h"
#include "service/service.h"

/* How long a disk that hangs may hold up the other guests, on the way out and on the way in. */
#define PATIENCE_NS (10 * NS_PER_S)
#define CALLER_MARK 1U

static void enter(struct service *service, enum restart_step step)
{
    service->restart.step = step;
    runtime_wake(&service->runtime);
}

static void for_each_export(struct service *service, void (*act)(struct export *export))
{
    LIST_FOR_EACH (node, &service->exports.list)
        act(export_of(node));
}

static const struct export *first_unsettled(const struct service *service)
{
    LIST_FOR_EACH (node, &service->exports.list)
        if (!suspension_is_settled(export_of(node)))
            return export_of(node);
    return NULL;
}

/* A disk without a guest can be left to the usual retries. */
static bool find_failed_disk(const struct service *service, struct error *error)
{
    LIST_FOR_EACH (node, &service->exports.list) {
        const struct export *export = export_of(node);
        if (export->suspension.result < 0 && export->suspension.custody.has_guests)
            return error_set(error, true, "client %s: %s", export->config.name,
                             export->disk.binding.error.text);
    }
    return false;
}

static bool find_obstacle_in(const struct export *export, struct error *error)
{
    const char *name = export->config.name;
    if (export_is_leaving(export) || export->suspension.step != SUSPENSION_NONE)
        return error_set(error, true,
                         "client %s is still busy with the last reload or restart; try again later",
                         name);
    if (export->growth.step != GROWTH_NONE)
        return error_set(error, true, "client %s is being measured or resized; try again later",
                         name);
    if (export_disk_fault(&export->disk) && export_has_guests(export))
        return error_set(error, true, "client %s could not open its disk again: %s", name,
                         export_disk_fault(&export->disk));
    if (export_has_guests(export) && binding_is_cut_off(&export->disk.binding))
        return error_set(error, true, "client %s has no connection to %s; try again when it has",
                         name, export->config.backing);
    return false;
}

static bool find_obstacle(const struct service *service, struct error *error)
{
    const struct reload *reload = &service->reload;
    const char *other = !list_is_empty(&service->freezes.list)                        ? "a freeze"
                        : !list_is_empty(&service->recoveries.list)                   ? "a recovery"
                        : reload->real.ended != reload->real.wanted || reload->thread ? "a reload"
                        : service->amendment.step != AMENDMENT_NONE ? "an add or a remove"
                        : service->devices.is_busy || service->devices.are_due
                            ? "a change of the cache devices"
                            : NULL;
    if (service->runtime.is_stopping)
        return error_set(error, true, "the daemon is stopping; start it when it has stopped");
    if (other)
        return error_set(error, true, "%s is under way; try again when it is over", other);
    LIST_FOR_EACH (node, &service->exports.list)
        if (find_obstacle_in(export_of(node), error))
            return true;
    return false;
}

/* The call may be NULL. */
static void answer(struct call *call, bool has_restarted, uint64_t paused_ns, const char *error)
{
    uint64_t pause_ns = paused_ns ? monotonic_ns() - paused_ns : 0;
    if (error)
        log_error("restart: %s", error);
    else
        log_info("restarted as release " NBDCACHE_VERSION "; guests waited for %" PRIu64 " ms",
                 pause_ns / NS_PER_MS);
    if (call)
        call_finish(call,
                    json_pack("{s:b, s:s, s:f}", "restarted", has_restarted, "version",
                              NBDCACHE_VERSION, "pause_seconds", (double)pause_ns / NS_PER_S),
                    error);
}

static struct call *caller_of(const struct service *service)
{
    return control_find_call(&service->control, CONTROL_RESTART, CALLER_MARK);
}

static void give_up(struct service *service, struct error *error)
{
    struct restart *restart = &service->restart;
    probe_cancel(&restart->probe);
    if (restart_holds_service(restart)) {
        for_each_export(service, suspension_end);
        if (!service->runtime.is_stopping)
            notify_manager("READY=1");
    }
    if (restart->note_file >= 0)
        close(restart->note_file);
    program_commit();
    inherited_release("");
    if (!service->runtime.is_stopping)
        error_append(error, ". ", "The old daemon goes on");
    answer(caller_of(service), false, restart->paused_ns, error->text);
    enter(service, RESTART_NONE);
}

static void begin(struct service *service)
{
    struct restart *restart = &service->restart;
    struct error error;
    json_t *note = note_describe(&service->exports);
    restart->paused_ns = 0;
    restart->note_file = memfd_create("nbdcache-restart", 0);
    enter(service, RESTART_PROBING);
    if (program_prepare(&error) < 0 || note_write(note, restart->note_file, &error) < 0)
        give_up(service, &error);
    else
        probe_begin(&restart->probe, &service->runtime, restart->note_file);
    json_decref(note);
}

void restart_advance_call(struct service *service, struct call *call)
{
    struct error error;
    if (call->mark == CALLER_MARK || !service->runtime.is_ready)
        return;
    if (service->restart.step != RESTART_NONE) {
        answer(call, false, 0, "another restart is under way; wait for its outcome");
    } else if (find_obstacle(service, &error)) {
        answer(call, false, 0, error.text);
    } else {
        call->mark = CALLER_MARK;
        begin(service);
    }
}

/* A call that has begun cannot go on in another process. Later ones wait, and are handed over. */
static void end_calls(struct service *service)
{
    LIST_FOR_EACH (node, &service->control.calls) {
        struct call *call = call_of(node);
        if (call->is_open && call->request.verb != CONTROL_STATUS &&
            call->request.verb != CONTROL_RESTART && call->request.verb != CONTROL_STOP)
            call_finish(call, NULL, "a restart of the daemon came between; run this again");
    }
}

static void advance_probing(struct service *service, uint64_t now_ns)
{
    struct restart *restart = &service->restart;
    struct error error = restart->probe.error;
    if (restart->probe.is_running)
        return;
    if (error.text[0] || find_obstacle(service, &error)) {
        give_up(service, &error);
        return;
    }
    char *state = must_format("RELOADING=1\nMONOTONIC_USEC=%" PRIu64, now_ns / NS_PER_US);
    notify_manager(state);
    free(state);
    log_info("restarting with %s", program_path());
    restart->paused_ns = now_ns;
    restart->deadline_ns = now_ns + PATIENCE_NS;
    end_calls(service);
    for_each_export(service, suspension_begin);
    enter(service, RESTART_STILLING);
}

static void end_loop(struct service *service)
{
    service->restart.step = RESTART_LEAVING;
    runtime_begin_stop(&service->runtime);
    runtime_end(&service->runtime);
}

static void keep_own_descriptors(struct service *service)
{
    inherited_keep("", RUN_DIR_LOCK, service->run_dir_lock);
    cache_keep_locks(&service->runtime.cache);
    http_keep_socket(&service->http);
}

static void advance_pausing(struct service *service, uint64_t now_ns)
{
    struct restart *restart = &service->restart;
    const struct export *slow = first_unsettled(service);
    struct error error;
    if (find_failed_disk(service, &error)) {
        give_up(service, &error);
    } else if (slow && now_ns >= restart->deadline_ns) {
        error_set(&error, 0, "client %s: %s did not answer within %s; try again when it does",
                  slow->config.name, slow->config.backing, duration_text(PATIENCE_NS).text);
        give_up(service, &error);
    } else if (!slow && restart->step == RESTART_STILLING) {
        for_each_export(service, suspension_close);
        enter(service, RESTART_CLOSING);
    } else if (!slow && epochs_are_idle(&service->epochs)) {
        keep_own_descriptors(service);
        error_set(&error, 0, "the daemon has too few file descriptors left; raise its limit");
        if (inherited_all_were_kept())
            end_loop(service);
        else
            give_up(service, &error);
    }
}

/* The disks are closed in good order first, so that the old program finds the cache warm. */
static void advance_going_back(struct service *service, uint64_t now_ns)
{
    if (!first_unsettled(service) && epochs_are_idle(&service->epochs))
        end_loop(service);
    else if (now_ns >= service->restart.deadline_ns)
        program_go_back(service->restart.failure.text);
}

static void commit(struct service *service)
{
    struct restart *restart = &service->restart;
    struct error error = {""}, one;
    bool is_old = program_failure()[0];
    if (is_old)
        error_set(&error, 0, "%s. The old daemon goes on", program_failure());
    if (service->runtime.is_stopping)
        error_append(&error, "\n", "a stop came between, so the daemon is stopping");
    else if (find_failed_disk(service, &one))
        error_append(&error, "\n", "%s", one.text);
    else if (first_unsettled(service))
        error_append(&error, "\n", "client %s still waits for its disk; see 'nbdcachectl status'",
                     first_unsettled(service)->config.name);
    program_commit();
    for_each_export(service, suspension_end);
    for_each_export(service, suspension_advance);
    control_take_over(&service->control, json_object_get(restart->note, "calls"));
    note_release(restart->note, &service->exports);
    answer(caller_of(service), !is_old, restart->paused_ns, error.text[0] ? error.text : NULL);
    enter(service, RESTART_NONE);
}

static void advance_arriving(struct service *service, uint64_t now_ns)
{
    struct restart *restart = &service->restart;
    bool is_stopping = service->runtime.is_stopping;
    if (program_can_go_back() && !is_stopping && find_failed_disk(service, &restart->failure)) {
        restart->deadline_ns = now_ns + PATIENCE_NS;
        for_each_export(service, suspension_close);
        enter(service, RESTART_CLOSING);
    } else if (!first_unsettled(service) || is_stopping || now_ns >= restart->deadline_ns) {
        commit(service);
    }
}

uint64_t restart_advance(struct service *service, uint64_t now_ns)
{
    struct restart *restart = &service->restart;
    if (restart->step == RESTART_NONE)
        return 0;
    if (restart->step == RESTART_ARRIVING ||
        (program_can_go_back() && service->runtime.is_stopping))
        advance_arriving(service, now_ns);
    else if (program_can_go_back())
        advance_going_back(service, now_ns);
    else if (service->runtime.is_stopping)
        give_up(service, &(struct error){"a stop came between"});
    else if (restart->step == RESTART_PROBING)
        advance_probing(service, now_ns);
    else
        advance_pausing(service, now_ns);
    return restart_holds_service(restart) ? now_ns + NS_PER_MS : 0;
}

void restart_leave(struct service *service)
{
    struct restart *restart = &service->restart;
    struct error error;
    listener_pause(&service->control.listener);
    http_close(&service->http);
    /* The next program then recovers the cache as after a crash. */
    if (cache_close(&service->runtime.cache, &error) < 0)
        log_error("%s", error.text);
    program_hold_signals();
    ev_run(service->runtime.real.ev, EVRUN_NOWAIT);
    if (restart->held_signal)
        raise(restart->held_signal);
    else if (service->reload.real.wanted != service->reload.real.begun)
        raise(SIGHUP);
    if (program_can_go_back())
        program_go_back(restart->failure.text);
    json_t *note = note_describe(&service->exports);
    json_put_count(note, "paused_ns", restart->paused_ns);
    note_complete(note, &service->exports, control_hand_over(&service->control));
    if (!inherited_all_were_kept())
        log_error("the daemon has run out of file descriptors, so some connections will end");
    if (note_write(note, restart->note_file, &error) < 0)
        out_of_memory();
    program_replace(restart->note_file, &restart->probe.file);
}

void restart_inherit(struct service *service, json_t *note)
{
    struct restart *restart = &service->restart;
    restart->note = note;
    restart->paused_ns = json_count_at(note, "paused_ns");
    restart->deadline_ns = monotonic_ns() + PATIENCE_NS;
    listener_pause(&service->control.listener);
    LIST_FOR_EACH (node, &service->exports.list)
        note_pass_to_export(note, export_of(node));
    enter(service, RESTART_ARRIVING);
}
