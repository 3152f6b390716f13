/* What each control verb asks of the service, and when it has its answer. */
#include <stdio.h>
#include <string.h>

#include "common/json.h"
#include "service/service.h"

#define PROGRESS_NS (250 * NS_PER_MS)

static bool concerns(const struct call *call, const struct guest *guest)
{
    if (call->request.verb == CONTROL_FREEZE)
        return freeze_awaits_drain(guest, call);
    return !call->request.client[0] || strcmp(call->request.client, guest->config.name) == 0;
}

static void add_error(struct error *all, const struct guest *guest, const char *text)
{
    error_append(all, "\n", "client %s: %.1200s", guest->config.name, text);
}

static void advance_reload(struct service *service, struct call *call)
{
    struct reload *reload = &service->reload;
    if (call->mark == 0)
        call->mark = ++reload->wanted;
    if (reload->ended < call->mark || (!reload->was_refused && !service_is_settled(service)))
        return;
    struct error error = reload->error;
    LIST_FOR_EACH (node, &service->guests)
        if (guest_of(node)->failure && !reload->was_refused)
            add_error(&error, guest_of(node), guest_of(node)->error.text);
    if (service->devices.error.text[0] && !reload->was_refused)
        error_append(&error, "\n", "%s", service->devices.error.text);
    if (service->orphans_made)
        error_append(
            &error, "\n",
            "a removed client could not be drained, and its dirty data stays in the cache; "
            "see 'nbdcachectl status'");
    call_finish(call, json_pack("{s:b}", "applied", !reload->was_refused),
                error.text[0] ? error.text : NULL);
}

static struct client_status status_of_guest(const struct guest *guest)
{
    struct client_status status = {0};
    if (guest && guest->client)
        client_status(guest->client, &status);
    return status;
}

/* A disk is handed over only when no block of it is left here, clean or dirty. */
static bool is_emptying(const struct guest *guest)
{
    struct client_status status = status_of_guest(guest);
    return status.plan.write_policy == WRITE_POLICY_OFF && status.used_bytes > status.dirty_bytes;
}

/* The mark is a number that no drain begun before the call has. */
static void advance_drain(struct service *service, struct call *call)
{
    struct error error = {""}, one;
    bool is_new = call->mark == 0, is_over = true;
    uint64_t dirty_bytes = 0;
    if (is_new)
        call->mark = ++service->next_serial;
    LIST_FOR_EACH (node, &service->guests) {
        struct guest *guest = guest_of(node);
        if (!concerns(call, guest))
            continue;
        dirty_bytes += guest_dirty_bytes(guest);
        if (guest->drains_ended >= call->mark && guest->drain_result < 0) {
            guest_describe_drain(guest, &one);
            add_error(&error, guest, one.text);
        } else if (freeze_is_thawing(guest)) {
            is_over = false;
        } else if (freeze_forbids_drain(guest) && guest->drains_ended < call->mark) {
            if (guest_dirty_bytes(guest))
                add_error(&error, guest, "its disk is frozen; drain it after the freeze");
        } else if (guest->stage == GUEST_ATTACHED && guest->drains_ended < call->mark) {
            guest->drains_wanted = max_u64(guest->drains_wanted, call->mark);
            guest_advance(guest);
            is_over = false;
        } else if (guest->stage != GUEST_ATTACHED && guest_dirty_bytes(guest)) {
            is_over &= guest->failure != 0;
            add_error(&error, guest, guest->error.text);
        } else if (guest->stage != GUEST_ATTACHED && guest_describe_loss(guest, &one)) {
            add_error(&error, guest, one.text);
        } else {
            is_over &= !is_emptying(guest);
        }
    }
    if (is_over)
        call_finish(call, json_pack("{s:I}", "dirty_bytes", (json_int_t)dirty_bytes),
                    error.text[0] ? error.text : NULL);
}

static uint64_t dirty_bytes_of(const struct service *service, const struct call *call)
{
    uint64_t bytes = 0;
    LIST_FOR_EACH (node, &service->guests)
        if (guest_of(node)->stage == GUEST_ATTACHED && concerns(call, guest_of(node)))
            bytes += guest_dirty_bytes(guest_of(node));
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
            (json_int_t)status_of_guest(service_find_guest(service, call->request.client))
                .warming_bytes);
    if (call->request.verb == CONTROL_RECOVER)
        return json_pack("{s:I}", "dirty_bytes",
                         (json_int_t)client_dirty_bytes(
                             engine_find_client(service->cache.engine, call->request.client)));
    if (call->request.verb != CONTROL_RELOAD)
        return json_pack("{s:I}", "dirty_bytes", (json_int_t)dirty_bytes_of(service, call));
    engine_status(service->cache.engine, &cache);
    for (unsigned i = 0; i < cache.device_count; i++)
        bytes += cache.devices[i].state == CACHE_DEVICE_REMOVING ? cache.devices[i].used_bytes : 0;
    LIST_FOR_EACH (node, &service->guests)
        bytes += guest_of(node)->goal == GOAL_REMOVE ? guest_dirty_bytes(guest_of(node)) : 0;
    return json_pack("{s:I}", "dirty_bytes", (json_int_t)bytes);
}

static bool names_known_client(const struct service *service, struct call *call)
{
    struct error error;
    const char *name = call->request.client;
    if (!name[0] || call->mark || call->request.verb == CONTROL_RECOVER ||
        service_find_guest(service, name))
        return true;
    error_set(
        &error, 0,
        "client \"%s\" is not in the daemon's config; 'nbdcachectl status' lists those that are",
        name);
    call_finish(call, NULL, error.text);
    return false;
}

static void advance_call(struct service *service, struct call *call)
{
    enum control_verb verb = call->request.verb;
    /* At a start, wait for the disks that are quick to open, so that none is seen half-way. */
    if (verb == CONTROL_STATUS && service->is_ready)
        call_finish(call, status_of(service), NULL);
    else if (verb == CONTROL_RELOAD)
        advance_reload(service, call);
    else if (verb == CONTROL_DRAIN)
        advance_drain(service, call);
    else if (verb == CONTROL_STOP && call->mark++ == 0)
        service_stop(service, call->request.keep_dirty);
    else if (verb == CONTROL_TRACE && call->mark == 0)
        call->mark = call_send(call, "samples", json_array());
    else if (verb == CONTROL_HOTSET)
        hotset_advance_listing(service, call);
    else if (verb == CONTROL_WARM)
        hotset_advance_warming(service, call);
    else if (verb == CONTROL_OUTLOOK)
        sizing_curve_advance_call(service, call);
    else if (verb == CONTROL_RELEASE)
        release_advance_call(service, call);
    else if (verb == CONTROL_FREEZE)
        freeze_advance_call(service, call);
    else if (verb == CONTROL_RECOVER)
        recover_advance_call(service, call);
}

/* The caller of a freeze reads nothing while its command runs. */
static bool has_progress(const struct service *service, const struct call *call)
{
    enum control_verb verb = call->request.verb;
    LIST_FOR_EACH (node, &service->guests)
        if (verb == CONTROL_FREEZE && freeze_awaits_drain(guest_of(node), call))
            return true;
    return verb == CONTROL_RELOAD || verb == CONTROL_DRAIN || verb == CONTROL_STOP ||
           verb == CONTROL_WARM || verb == CONTROL_RELEASE || verb == CONTROL_RECOVER;
}

struct call *calls_find(const struct service *service, enum control_verb verb, uint64_t mark)
{
    LIST_FOR_EACH (node, &service->control.calls) {
        struct call *call = call_of(node);
        if (call->is_open && call->request.verb == verb && call->mark == mark)
            return call;
    }
    return NULL;
}

void calls_advance(struct service *service)
{
    uint64_t now_ns = monotonic_ns();
    bool progress_is_due = now_ns >= service->next_progress_ns, anyone_waits = false;
    service->has_tracers = false;
    LIST_FOR_EACH (node, &service->control.calls) {
        struct call *call = call_of(node);
        if (call->is_open && names_known_client(service, call))
            advance_call(service, call);
        if (!call->is_open)
            continue;
        service->has_tracers |= call->request.verb == CONTROL_TRACE;
        if (!has_progress(service, call))
            continue;
        anyone_waits = true;
        if (progress_is_due)
            call_send(call, "progress", progress_of(service, call));
    }
    if (progress_is_due)
        service->next_progress_ns = anyone_waits ? now_ns + PROGRESS_NS : 0;
}

/* The mark counts the samples that were dropped, from 1. */
void calls_trace(struct service *service, const struct sample *sample)
{
    const struct client *client = engine_client_at(service->cache.engine, sample->client);
    const char *name = client_record(client)->name;
    service->has_tracers = false;
    LIST_FOR_EACH (node, &service->control.calls) {
        struct call *call = call_of(node);
        if (!call->is_open || call->request.verb != CONTROL_TRACE || call->mark == 0)
            continue;
        service->has_tracers = true;
        if (call->request.client[0] && strcmp(call->request.client, name) != 0)
            continue;
        json_t *row = json_pack("[[I, s, b, I, I, I]]", (json_int_t)sample->time_ns, name,
                                sample->is_write, (json_int_t)sample->offset,
                                (json_int_t)sample->length, (json_int_t)call->mark - 1);
        call->mark += !call_send(call, "samples", row);
    }
}
