#include "service/run.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sysexits.h>
#include <unistd.h>

#include "common/inherited.h"
#include "common/json.h"
#include "common/log.h"
#include "common/paths.h"
#include "common/units.h"
#include "disk/locks.h"
#include "service/restart/program.h"
#include "service/service.h"
#include "service/status.h"

static int make_directory(const char *run_dir, const char *name, mode_t mode, struct error *error)
{
    char *path = must_format("%s%s", run_dir, name);
    struct stat status;
    int result = make_directories(path, mode);
    if (result < 0)
        error_set(error, result, "cannot make %s: %s; set run_dir to a directory of yours", path,
                  strerror(-result));
    /* Its owner could put a socket of their own in place of a client's. */
    else if (stat(path, &status) == 0 && status.st_uid != geteuid() && status.st_uid != 0 &&
             geteuid() != 0)
        result = error_set(error, -EPERM,
                           "%s belongs to another user; set run_dir to a directory of yours", path);
    free(path);
    return result;
}

static int lock_run_dir(struct service *service, struct error *error)
{
    const char *run_dir = service->runtime.config->run_dir;
    char *usual = default_run_dir();
    int result = strncmp(run_dir, usual, strlen(usual)) == 0 && run_dir[strlen(usual)] == '/'
                     ? make_directory(usual, "", 0755, error)
                     : 0;
    free(usual);
    if (result == 0)
        result = make_directory(run_dir, "", 0755, error);
    if (result < 0)
        return result;
    service->run_dir_lock = inherited_take(RUN_DIR_LOCK);
    if (service->run_dir_lock < 0)
        service->run_dir_lock = open(run_dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (service->run_dir_lock < 0)
        return error_set(error, -errno, "cannot open %s: %s", run_dir, strerror(errno));
    if (lock_descriptor(service->run_dir_lock, false, NS_PER_S) < 0)
        return error_set(error, -EBUSY,
                         "%s is in use by another nbdcached, which is already running; stop that "
                         "one, or give this one its own run_dir and cache",
                         run_dir);
    result = make_directory(run_dir, "/clients", 0755, error);
    const char *own = service->runtime.direct_driver->directory;
    return result < 0 || !own ? result : make_directory(run_dir, own, 0700, error);
}

static void observe(void *context, const struct sample *sample)
{
    struct service *service = context;
    epochs_observe(&service->epochs, sample);
}

static void trace(void *context, const struct client *client, const struct request *request)
{
    struct service *service = context;
    if (service->calls.has_tracers)
        calls_trace(service, client, request);
}

static void on_request(struct control_server *server)
{
    runtime_wake(&CONTAINER_OF(server, struct service, control)->runtime);
}

static void add_exports(struct service *service)
{
    const struct config *config = service->runtime.config;
    for (size_t i = 0; i < config->client_count; i++)
        exports_add(&service->exports, &config->clients[i]);
    for (const struct client *client = NULL;
         (client = engine_next_client(service->runtime.cache.engine, client));)
        if (!config_find_client(config, client_record(client)->name))
            exports_add_unlisted(&service->exports, client_record(client)->name);
}

static void announce(const struct service *service)
{
    struct engine_status status;
    engine_status(service->runtime.cache.engine, &status);
    log_info("%s the cache: room for %s, %s cached, %s dirty",
             status.was_formatted         ? "formatted"
             : status.was_stopped_cleanly ? "opened"
                                          : "recovered",
             size_text(status.capacity_bytes).text, size_text(status.used_bytes).text,
             size_text(status.dirty_bytes).text);
}

/* The caller frees it. */
static char *quote_for_shell(const char *word)
{
    bool is_plain = true;
    for (const char *c = word; *c; c++)
        is_plain &= isalnum((unsigned char)*c) || strchr("/._-", *c);
    if (is_plain)
        return must_strdup(word);
    char *quoted = must_calloc(strlen(word) + 1, 4), *end = stpcpy(quoted, "'");
    for (const char *c = word; *c; c++)
        end = stpcpy(end, *c == '\'' ? "'\\''" : (char[]){*c, '\0'});
    *end = '\'';
    return quoted;
}

/* A bare `nbdcachectl stop` goes to the host's service. This one stops only this cache's daemon. */
static void announce_stop_command(const struct config *config)
{
    char *cache = quote_for_shell(config->devices[0].path);
    char *run_dir = quote_for_shell(config->run_dir);
    log_info("To stop this daemon, run: nbdcachectl --cache %s --run-dir %s stop", cache, run_dir);
    free(cache);
    free(run_dir);
}

static int start(struct service *service, const struct start_options *options, struct error *error)
{
    bool force_format = options->force_format && !options->note;
    int result = runtime_load_frontend(&service->runtime, error);
    if (result == 0)
        result = lock_run_dir(service, error);
    if (result == 0 && !options->note)
        start_await_devices(service, force_format);
    if (result == 0 && service->runtime.is_stopping)
        return error_set(error, -ECANCELED, "stopped while waiting for a cache device");
    service->runtime.cache.params.observe = observe;
    service->runtime.cache.params.trace = trace;
    service->runtime.cache.params.observe_context = service;
    if (result == 0)
        result =
            cache_open(&service->runtime.cache, &service->runtime.real, service->runtime.config,
                       CACHE_CREATE | (force_format ? CACHE_FORCE_FORMAT : 0), error);
    if (result < 0)
        return result;
    announce(service);
    char *path = config_control_path(service->runtime.config->run_dir);
    result = control_open(&service->control, &service->runtime.real, path, on_request, error);
    free(path);
    if (result < 0)
        return result;
    if (!service->runtime.config->path)
        announce_stop_command(service->runtime.config);
    /* Disks matter more than their metrics. */
    if (status_publish(service, error) < 0)
        log_error("%s", error->text);
    runtime_begin(&service->runtime);
    epochs_start(
        &service->epochs, &service->runtime,
        (struct plan_audience){exports_fill_plan_input, exports_apply_plans, &service->exports});
    add_exports(service);
    if (options->note)
        restart_inherit(service, options->note);
    runtime_wake(&service->runtime);
    return 0;
}

static int judge_stop(const struct service *service, uint64_t dirty_bytes, struct error *error)
{
    if (service->start.has_given_up)
        return error_set(error, -EINVAL, "none of the disks can be served");
    if (service->stop.stall.text[0])
        return error_set(error, -ETIMEDOUT, "%s", service->stop.stall.text);
    LIST_FOR_EACH (node, &service->exports.list)
        if (export_of(node)->failure && export_of(node)->plan.serial)
            return error_set(error, -EIO, "client %s: %s", export_of(node)->config.name,
                             export_of(node)->error.text);
    if (service->stop.deadline_ns)
        return 0;
    struct error loss;
    LIST_FOR_EACH (node, &service->exports.list)
        if (export_describe_loss(export_of(node), &loss))
            return error_set(error, -EIO, "client %s: %s", export_of(node)->config.name, loss.text);
    if (dirty_bytes)
        return error_set(error, -EIO,
                         "%s of dirty data could not be written back and stays in the cache; start "
                         "the daemon again, or run 'nbdcachectl recover'",
                         size_text(dirty_bytes).text);
    return 0;
}

static int finish(struct service *service)
{
    struct engine_status status;
    struct error error;
    http_close(&service->http);
    engine_status(service->runtime.cache.engine, &status);
    int result = cache_close(&service->runtime.cache, &error);
    stop_finish(&service->stop);
    if (result == 0)
        result = judge_stop(service, status.dirty_bytes, &error);
    if (result < 0)
        log_error("%s", error.text);
    else
        log_info("stopped, with %s of dirty data in the cache", size_text(status.dirty_bytes).text);
    LIST_FOR_EACH (node, &service->control.calls) {
        struct call *call = call_of(node);
        if (call->is_open && call->request.verb == CONTROL_STOP)
            call_finish(call, json_pack("{s:I}", "dirty_bytes", (json_int_t)status.dirty_bytes),
                        result < 0 ? error.text : NULL);
        else if (call->is_open)
            call_finish(call, NULL,
                        call->request.verb == CONTROL_TRACE ? NULL : "the daemon has stopped");
    }
    return result;
}

/* A thread that waits for a disk cannot be joined, and nothing that it uses may be freed. */
static bool is_stuck(const struct service *service)
{
    /* After a start that has failed late, the cache may be reading its index or trimming. */
    if (service->runtime.cache.engine && !service->runtime.cache.is_closing)
        return true;
    LIST_FOR_EACH (node, &service->exports.list)
        if (export_of(node)->disk.stage != STAGE_CLOSED)
            return true;
    return service->reload.thread || service->amendment.thread || service->devices.is_busy ||
           !list_is_empty(&service->freezes.list) || !list_is_empty(&service->recoveries.list) ||
           !epochs_are_idle(&service->epochs);
}

static void tear_down(struct service *service, int status)
{
    if (is_stuck(service)) {
        control_close(&service->control);
        _exit(status);
    }
    exports_destroy(&service->exports);
    if (service->epochs.thread)
        epochs_stop(&service->epochs);
    cache_free(&service->runtime.cache);
    control_close(&service->control);
    if (service->run_dir_lock >= 0)
        close(service->run_dir_lock);
    for (size_t i = 0; i < ARRAY_LENGTH(service->signals); i++) {
        ev_signal_stop(service->runtime.real.ev, &service->signals[i]);
        signal(service->signals[i].signum, SIG_IGN);
    }
    runtime_destroy(&service->runtime);
    reload_destroy(&service->reload);
    json_decref(service->restart.note);
    free(service);
}

/* Each client takes a few descriptors, and the usual soft limit is 1024. */
static void raise_file_limit(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0)
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){limit.rlim_max, limit.rlim_max});
}

static _Noreturn void go_back(struct service *service, const struct error *error)
{
    struct error ignored;
    if (service->runtime.cache.engine)
        cache_close(&service->runtime.cache, &ignored);
    program_go_back(error->text);
}

int lasting_failure_status(const struct start_options *options)
{
    return options->wait_ns ? EX_CONFIG : EXIT_FAILURE;
}

int service_run(struct config *config, const struct start_options *options)
{
    struct service *service = must_calloc(1, sizeof(*service));
    struct error error;
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    /* Whoever may use a socket must reach it. What is private is made so by its own mode. */
    umask(022);
    raise_file_limit();
    service_init(service, config, options->wait_ns);
    int result = start(service, options, &error);
    bool is_cache_refused = result == -EMEDIUMTYPE || result == -EUCLEAN;
    if (result < 0)
        log_error("%s", error.text);
    if (result < 0 && program_can_go_back())
        go_back(service, &error);
    while (service->runtime.is_running)
        service->runtime.real.loop.turn(&service->runtime.real.loop);
    if (service->restart.step == RESTART_LEAVING)
        restart_leave(service);
    if (result == 0)
        result = finish(service);
    int status = result < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
    if (is_cache_refused)
        status = lasting_failure_status(options);
    tear_down(service, status);
    return status;
}
