#include "service/calls/amend.h"

#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/json.h"
#include "common/log.h"
#include "service/calls/release.h"
#include "service/service.h"

/* Before these, the mark of a `remove` is the time at which it gives up waiting for a guest. */
#define MARK_RELEASING (UINT64_MAX - 1)
#define MARK_AMENDING UINT64_MAX

static const char no_config[] =
    "this daemon was started without a config file, so it has no place to keep clients; start it "
    "with -c FILE, as nbdcache.conf(5) describes";

static struct call *caller_of(const struct service *service)
{
    return control_find_call(&service->control, service->amendment.verb, MARK_AMENDING);
}

static void end(struct service *service)
{
    struct amendment *amendment = &service->amendment;
    struct call *call = caller_of(service);
    if (call)
        call_finish(call, json_object(), amendment->result < 0 ? amendment->error.text : NULL);
    config_free(amendment->other);
    *amendment = (struct amendment){0};
    runtime_wake(&service->runtime);
}

/* Puts the other config in force, and lets the client's export follow it. */
static void swap_configs(struct service *service)
{
    struct amendment *amendment = &service->amendment;
    struct config *next = amendment->other;
    const struct client_config *wanted = config_find_client(next, amendment->name);
    struct export *export = exports_find(&service->exports, amendment->name);
    amendment->other = config_copy(service->runtime.config, NULL);
    runtime_set_config(&service->runtime, next);
    if (export)
        export_set_goal(export, wanted ? GOAL_SERVE : GOAL_REMOVE);
    else if (wanted)
        export_set_recovering(exports_add(&service->exports, wanted),
                              recoveries_include(&service->recoveries, wanted->name));
    amendment->step = amendment->result < 0 ? AMENDMENT_UNDOING : AMENDMENT_APPLYING;
    runtime_wake(&service->runtime);
}

static void undo(struct service *service, const char *why)
{
    struct amendment *amendment = &service->amendment;
    amendment->result = error_set(&amendment->error, -EIO, "client %s: %s", amendment->name, why);
    log_warning("client %s is not %s after all", amendment->name,
                amendment->verb == CONTROL_ADD ? "added" : "removed");
    swap_configs(service);
}

static void read_draft(struct job *job)
{
    struct amendment *amendment = CONTAINER_OF(job, struct amendment, job);
    amendment->result = config_take_draft(amendment->other, amendment->other->added_dir,
                                          amendment->name, &amendment->error);
}

static void draft_read(struct job *job)
{
    struct service *service = CONTAINER_OF(job, struct service, amendment.job);
    struct amendment *amendment = &service->amendment;
    workers_free(amendment->thread);
    amendment->thread = NULL;
    if (amendment->result == 0 && service->runtime.is_stopping)
        amendment->result = error_set(&amendment->error, -ECANCELED, "the daemon is stopping");
    if (amendment->result == 0 && !runtime_has_frontends_for(&service->runtime, amendment->other))
        amendment->result = error_set(&amendment->error, -ENOENT,
                                      "the client needs nbdkit, which was missing when the daemon "
                                      "started; install it, and restart the daemon");
    if (amendment->result < 0)
        end(service);
    else
        swap_configs(service);
}

static bool may_begin(const struct service *service)
{
    return service->amendment.step == AMENDMENT_NONE &&
           service->reload.real.ended == service->reload.real.wanted;
}

static void begin(struct service *service, struct call *call)
{
    struct amendment *amendment = &service->amendment;
    const char *name = call->request.client;
    call->mark = MARK_AMENDING;
    amendment->verb = call->request.verb;
    snprintf(amendment->name, sizeof(amendment->name), "%s", name);
    amendment->other =
        config_copy(service->runtime.config, amendment->verb == CONTROL_REMOVE ? name : NULL);
    if (amendment->verb == CONTROL_REMOVE) {
        swap_configs(service);
        return;
    }
    amendment->step = AMENDMENT_READING;
    amendment->thread = workers_new(&service->runtime.real, 1);
    amendment->job = (struct job){.run = read_draft, .done = draft_read};
    workers_submit(amendment->thread, &amendment->job);
}

static void refuse(struct call *call, const char *why)
{
    struct error error;
    error_set(&error, 0, "client %s: %s", call->request.client, why);
    call_finish(call, NULL, error.text);
}

static void advance_add(struct service *service, struct call *call)
{
    const struct export *export = exports_find(&service->exports, call->request.client);
    if (!may_begin(service))
        return;
    if (!export || export->goal != GOAL_REMOVE)
        begin(service, call);
    else if (export->failure)
        refuse(call, "one of that name is still being removed; see 'nbdcachectl status'");
}

static bool holds_nothing(const struct export *export)
{
    return export->disk.stage == STAGE_CLOSED && export_dirty_bytes(export) == 0 &&
           !export_has_guests(export);
}

/* The disk is released first, so that a drain that fails leaves the client just as it was. */
static void advance_release(struct service *service, struct call *call, struct export *export)
{
    struct error loss;
    const char *obstacle = release_obstacle(export, call->request.force);
    bool was_tried = call->mark == MARK_RELEASING;
    if (!call->mark && release_awaits_old_guests(export))
        return;
    call->mark = call->mark ?: monotonic_ns() + DEPARTURE_PATIENCE_NS;
    if (was_tried && export->hold.release != RELEASE_NONE)
        return;
    if (was_tried && export->hold.release_error.text[0]) {
        refuse(call, export->hold.release_error.text);
    } else if (obstacle) {
        if ((was_tried || monotonic_ns() >= call->mark) && !export_is_thawing(export))
            refuse(call, obstacle);
    } else if (export_describe_loss(export, &loss)) {
        refuse(call, loss.text);
    } else if (!holds_nothing(export)) {
        call->mark = MARK_RELEASING;
        hold_release(export, call->request.force);
    } else if (may_begin(service)) {
        begin(service, call);
    }
}

static void advance_remove(struct service *service, struct call *call)
{
    const char *name = call->request.client;
    const struct client_config *client = config_find_client(service->runtime.config, name);
    struct export *export = exports_find(&service->exports, name);
    struct error error;
    if (service->amendment.step != AMENDMENT_NONE && strcmp(service->amendment.name, name) == 0)
        return;
    if (client && config_check_is_added(client, &error) < 0)
        call_finish(call, NULL, error.text);
    else if (export)
        advance_release(service, call, export);
    else if (client_dirty_bytes(engine_find_client(service->runtime.cache.engine, name)))
        refuse(call, "the cache holds dirty data of it; run 'nbdcachectl recover' first");
    else if (may_begin(service))
        begin(service, call);
}

void amend_advance_call(struct service *service, struct call *call)
{
    if (call->mark == MARK_AMENDING)
        return;
    if (!service->runtime.config->path)
        call_finish(call, NULL, no_config);
    else if (service->runtime.is_stopping)
        call_finish(call, NULL, "the daemon is stopping; try again when it has stopped");
    else if (!is_client_name(call->request.client))
        call_finish(call, NULL, "that is not the name of a client");
    else if (call->request.verb == CONTROL_ADD)
        advance_add(service, call);
    else
        advance_remove(service, call);
}

static bool file_agrees(const struct service *service)
{
    char *path = config_added_path(service->runtime.config->added_dir, service->amendment.name);
    struct stat status;
    bool exists = lstat(path, &status) == 0;
    free(path);
    return exists == (service->amendment.verb == CONTROL_ADD);
}

void amend_advance(struct service *service)
{
    struct amendment *amendment = &service->amendment;
    if (amendment->step == AMENDMENT_NONE || amendment->step == AMENDMENT_READING)
        return;
    struct call *call = caller_of(service);
    const struct export *export = exports_find(&service->exports, amendment->name);
    bool is_settled = !export || export_is_settled(export);
    if (service->runtime.is_stopping) {
        amendment->result = error_set(&amendment->error, -ECANCELED, "the daemon is stopping");
        end(service);
    } else if (amendment->step == AMENDMENT_UNDOING) {
        if (is_settled || !call)
            end(service);
    } else if (!call || call->has_said_more) {
        if (file_agrees(service))
            end(service);
        else
            undo(service, "the command was interrupted, and nothing was changed");
    } else if (amendment->step == AMENDMENT_APPLYING && export && export->failure) {
        undo(service, export->error.text);
    } else if (amendment->step == AMENDMENT_APPLYING && is_settled) {
        amendment->step = AMENDMENT_READY;
        call_send(call, "ready", json_true());
    }
}

void amend_locate(const struct service *service, struct call *call)
{
    const struct config *config = service->runtime.config;
    if (!config->path) {
        call_finish(call, NULL, no_config);
        return;
    }
    call_finish(call,
                json_pack("{s:o, s:o, s:o, s:I, s:b}", "config", json_bytes(config->path),
                          "added_dir", json_bytes(config->added_dir), "run_dir",
                          json_bytes(service->runtime.boot_config->run_dir), "user",
                          (json_int_t)geteuid(), "has_client",
                          config_find_client(config, call->request.client) != NULL),
                NULL);
}
