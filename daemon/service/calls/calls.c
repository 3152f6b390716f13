#include "service/calls/calls.h"

#include <stdio.h>
#include <string.h>

#include "common/json.h"
#include "service/calls/hotset.h"
#include "service/calls/release.h"
#include "service/calls/resize.h"
#include "service/calls/sizing_curve.h"
#include "service/guests.h"
#include "service/service.h"
#include "service/status.h"

#define PROGRESS_NS (250 * NS_PER_MS)

static bool concerns(const struct call *call, const struct export *export)
{
    if (call->request.verb == CONTROL_FREEZE)
        return freeze_awaits_drain(export, call);
    return !call->request.client[0] || strcmp(call->request.client, export->config.name) == 0;
}

static void add_error(struct error *all, const struct export *export, const char *text)
{
    error_append(all, "\n", "client %s: %.1200s", export->config.name, text);
}

static void advance_reload(struct service *service, struct call *call)
{
    const struct reload_outcome *reload = &service->reload.real;
    if (call->mark == 0)
        call->mark = reload_ask(&service->reload);
    if (reload->ended < call->mark || (!reload->was_refused && !service_is_settled(service)))
        return;
    struct error error = reload->error;
    LIST_FOR_EACH (node, &service->exports.list)
        if (export_of(node)->failure && !reload->was_refused)
            add_error(&error, export_of(node), export_of(node)->error.text);
    LIST_FOR_EACH (node, &service->exports.list)
        if (export_of(node)->growth.trouble.text[0] && !reload->was_refused)
            add_error(&error, export_of(node), export_of(node)->growth.trouble.text);
    if (service->devices.error.text[0] && !reload->was_refused)
        error_append(&error, "\n", "%s", service->devices.error.text);
    if (service->exports.orphans_made)
        error_append(
            &error, "\n",
            "a removed client could not be drained, and its dirty data stays in the cache; "
            "see 'nbdcachectl status'");
    json_t *result = json_pack("{s:b}", "applied", !reload->was_refused);
    json_object_update(result, reload->effects);
    call_finish(call, result, error.text[0] ? error.text : NULL);
}

static void advance_preview(struct service *service, struct call *call)
{
    const struct reload_outcome *preview = &service->reload.preview;
    /* A mark from before a restart in place may be one that this process never gave out. */
    if (call->mark == 0 || call->mark > preview->wanted)
        call->mark = reload_ask_for_preview(&service->reload);
    if (preview->ended >= call->mark)
        call_finish(call, json_incref(preview->effects),
                    preview->was_refused ? preview->error.text : NULL);
}

static struct client_status status_of_export(const struct export *export)
{
    struct client_status status = {0};
    if (export && export->client)
        client_status(export->client, &status);
    return status;
}

/* A disk is handed over only when no block of it is left here, clean or dirty. */
static bool is_emptying(const struct export *export)
{
    struct client_status status = status_of_export(export);
    return status.plan.write_policy == WRITE_POLICY_OFF && status.used_bytes > status.dirty_bytes;
}

/* The mark is a new serial number, so only a drain that begins after the call can satisfy it. */
static void advance_drain(struct service *service, struct call *call)
{
    struct error error = {""}, one;
    bool is_new = call->mark == 0, is_over = true;
    uint64_t dirty_bytes = 0;
    if (is_new)
        call->mark = runtime_next_serial(&service->runtime);
    LIST_FOR_EACH (node, &service->exports.list) {
        struct export *export = export_of(node);
        if (!concerns(call, export))
            continue;
        dirty_bytes += export_dirty_bytes(export);
        if (export->disk.drains.ended >= call->mark && export->disk.drains.result < 0) {
            export_disk_describe_drain(&export->disk, &one);
            add_error(&error, export, one.text);
        } else if (export_is_thawing(export)) {
            is_over = false;
        } else if (export_must_not_drain(export) && export->disk.drains.ended < call->mark) {
            if (export_dirty_bytes(export))
                add_error(&error, export, "its disk is frozen; drain it after the freeze");
        } else if (export->disk.stage == STAGE_ATTACHED && export->disk.drains.ended < call->mark) {
            export_disk_ask_for_drain(&export->disk, call->mark);
            lifecycle_advance(export);
            is_over = false;
        } else if (export->disk.stage != STAGE_ATTACHED && export_dirty_bytes(export)) {
            is_over &= export->failure != 0;
            add_error(&error, export, export->error.text);
        } else if (export->disk.stage != STAGE_ATTACHED && export_describe_loss(export, &one)) {
            add_error(&error, export, one.text);
        } else {
            is_over &= !is_emptying(export);
        }
    }
    if (is_over)
        call_finish(call, json_pack("{s:I}", "dirty_bytes", (json_int_t)dirty_bytes),
                    error.text[0] ? error.text : NULL);
}

static uint64_t dirty_bytes_of(const struct service *service, const struct call *call)
{
    uint64_t bytes = 0;
    LIST_FOR_EACH (node, &service->exports.list)
        if (export_of(node)->disk.stage == STAGE_ATTACHED && concerns(call, export_of(node)))
            bytes += export_dirty_bytes(export_of(node));
    return bytes;
}

/* A reload waits for the devices and the clients that leave. */
static json_t *progress_of(const struct service *service, const struct call *call)
{
    struct engine_status cache;
    uint64_t bytes = 0;
    if (call->request.verb == CONTROL_WARM)
        return json_pack(
            "{s:I}", "warming_bytes",
            (json_int_t)status_of_export(exports_find(&service->exports, call->request.client))
                .warming_bytes);
    if (call->request.verb == CONTROL_RECOVER)
        return json_pack("{s:I}", "dirty_bytes",
                         (json_int_t)client_dirty_bytes(engine_find_client(
                             service->runtime.cache.engine, call->request.client)));
    if (call->request.verb != CONTROL_RELOAD)
        return json_pack("{s:I}", "dirty_bytes", (json_int_t)dirty_bytes_of(service, call));
    engine_status(service->runtime.cache.engine, &cache);
    for (unsigned i = 0; i < cache.device_count; i++)
        bytes += cache.devices[i].state == CACHE_DEVICE_REMOVING ? cache.devices[i].used_bytes : 0;
    LIST_FOR_EACH (node, &service->exports.list)
        bytes += export_of(node)->goal == GOAL_REMOVE ? export_dirty_bytes(export_of(node)) : 0;
    return json_pack("{s:I}", "dirty_bytes", (json_int_t)bytes);
}

static bool takes_any_name(enum control_verb verb)
{
    return verb == CONTROL_RECOVER || verb == CONTROL_LOCATE || verb == CONTROL_ADD ||
           verb == CONTROL_REMOVE;
}

static bool names_known_client(const struct service *service, struct call *call)
{
    struct error error;
    const char *name = call->request.client;
    if (!name[0] || call->mark || takes_any_name(call->request.verb) ||
        exports_find(&service->exports, name))
        return true;
    exports_describe_unknown(&service->exports, name, &error);
    call_finish(call, NULL, error.text);
    return false;
}

static void advance_trace(struct call *call)
{
    if (call->mark == 0 && call->request.with_flushes)
        call->mark = call_send(call, "flushes", json_true());
    else if (call->mark == 0)
        call->mark = call_send(call, "samples", json_array());
    if (call->has_said_more && call->request.with_flushes)
        call_finish(call, json_pack("{s:I}", "dropped", (json_int_t)call->mark - 1), NULL);
}

static void advance_call(struct service *service, struct call *call)
{
    enum control_verb verb = call->request.verb;
    if (restart_holds_service(&service->restart) && verb != CONTROL_STATUS &&
        verb != CONTROL_STOP && verb != CONTROL_RESTART && verb != CONTROL_GUESTS)
        return;
    /* At a start, wait for the disks that are quick to open, so that none is seen half-way. */
    if (verb == CONTROL_STATUS && service->runtime.is_ready)
        call_finish(call, status_of(service), NULL);
    else if (verb == CONTROL_RELOAD)
        advance_reload(service, call);
    else if (verb == CONTROL_PREVIEW)
        advance_preview(service, call);
    else if (verb == CONTROL_GUESTS)
        call_finish(call, json_pack("{s:o}", "guests", guests_describe(&service->exports, NULL)),
                    NULL);
    else if (verb == CONTROL_RESTART)
        restart_advance_call(service, call);
    else if (verb == CONTROL_DRAIN)
        advance_drain(service, call);
    else if (verb == CONTROL_STOP && call->mark++ == 0)
        stop_begin(service, call->request.keep_dirty);
    else if (verb == CONTROL_TRACE)
        advance_trace(call);
    else if (verb == CONTROL_HOTSET)
        hotset_advance_listing(&service->exports, call);
    else if (verb == CONTROL_WARM)
        hotset_advance_warming(&service->exports, call);
    else if (verb == CONTROL_OUTLOOK)
        sizing_curve_advance_call(&service->exports, call);
    else if (verb == CONTROL_RELEASE)
        release_advance_call(&service->exports, call);
    else if (verb == CONTROL_RESIZE)
        resize_advance_call(&service->exports, call);
    else if (verb == CONTROL_FREEZE)
        freeze_advance_call(&service->freezes, call);
    else if (verb == CONTROL_RECOVER)
        recover_advance_call(&service->recoveries, call);
    else if (verb == CONTROL_LOCATE)
        amend_locate(service, call);
    else if (verb == CONTROL_ADD || verb == CONTROL_REMOVE)
        amend_advance_call(service, call);
}

/* The caller of a freeze reads nothing while its command runs. */
static bool has_progress(const struct service *service, const struct call *call)
{
    enum control_verb verb = call->request.verb;
    LIST_FOR_EACH (node, &service->exports.list)
        if (verb == CONTROL_FREEZE && freeze_awaits_drain(export_of(node), call))
            return true;
    return verb == CONTROL_RELOAD || verb == CONTROL_DRAIN || verb == CONTROL_STOP ||
           verb == CONTROL_REMOVE || verb == CONTROL_WARM || verb == CONTROL_RELEASE ||
           verb == CONTROL_RECOVER;
}

void calls_advance(struct service *service)
{
    uint64_t now_ns = monotonic_ns();
    bool progress_is_due = now_ns >= service->calls.next_progress_ns, anyone_waits = false;
    service->calls.has_tracers = false;
    LIST_FOR_EACH (node, &service->control.calls) {
        struct call *call = call_of(node);
        if (call->is_open && names_known_client(service, call))
            advance_call(service, call);
        if (!call->is_open)
            continue;
        service->calls.has_tracers |= call->request.verb == CONTROL_TRACE;
        if (!has_progress(service, call))
            continue;
        anyone_waits = true;
        if (progress_is_due)
            call_send(call, "progress", progress_of(service, call));
    }
    if (progress_is_due)
        service->calls.next_progress_ns = anyone_waits ? now_ns + PROGRESS_NS : 0;
}

/* The mark is one more than the number of samples that were dropped. */
static void send_sample(struct call *call, const char *name, const struct request *request)
{
    bool is_write = request->type == REQUEST_WRITE;
    bool has_data = (is_write || request->type == REQUEST_READ) && request->length;
    bool flushes = call->request.with_flushes &&
                   (request->type == REQUEST_FLUSH ||
                    (request_changes_data(request) && (request->flags & REQUEST_FUA)));
    if (!has_data && !flushes)
        return;
    json_t *row =
        json_pack("[I, s, b, I, I, I]", (json_int_t)request->submitted_ns, name,
                  is_write && has_data, (json_int_t)(has_data ? request->offset : 0),
                  (json_int_t)(has_data ? request->length : 0), (json_int_t)call->mark - 1);
    if (flushes)
        json_array_append_new(row, json_true());
    call->mark += !call_send(call, "samples", json_pack("[o]", row));
}

void calls_trace(struct service *service, const struct client *client,
                 const struct request *request)
{
    const char *name = client_record(client)->name;
    service->calls.has_tracers = false;
    LIST_FOR_EACH (node, &service->control.calls) {
        struct call *call = call_of(node);
        if (!call->is_open || call->request.verb != CONTROL_TRACE || call->mark == 0)
            continue;
        service->calls.has_tracers = true;
        if (!call->request.client[0] || strcmp(call->request.client, name) == 0)
            send_sample(call, name, request);
    }
}
