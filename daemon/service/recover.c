/* The call that recovers one client, which is refused or orphaned, while the others are served. */
#include <stdlib.h>
#include <string.h>

#include "common/json.h"
#include "common/log.h"
#include "common/units.h"
#include "control/describe_recovery.h"
#include "service/service.h"

enum recovery_step {
    RECOVERY_JUDGING, /* a released disk is opened, to see whether it is refused */
    RECOVERY_CLOSING,
    RECOVERY_WORKING,
    RECOVERY_RESUMING, /* the client is served again before the answer goes out */
};

struct live_recovery {
    struct list link;
    struct service *service;
    uint64_t mark; /* of its call */
    char name[CLIENT_NAME_MAX + 1];
    enum recovery_step step;
    struct recovery work;
    json_t *outcome; /* NULL if there was nothing to do */
};

static struct live_recovery *recovery_of(struct list *node)
{
    return CONTAINER_OF(node, struct live_recovery, link);
}

bool recoveries_include(const struct service *service, const char *name)
{
    LIST_FOR_EACH (node, &service->recoveries)
        if (strcmp(recovery_of(node)->name, name) == 0 &&
            (recovery_of(node)->step == RECOVERY_CLOSING ||
             recovery_of(node)->step == RECOVERY_WORKING))
            return true;
    return false;
}

static void finish(struct live_recovery *recovery, const char *refusal)
{
    struct call *call = calls_find(recovery->service, CONTROL_RECOVER, recovery->mark);
    if (call)
        call_finish(call, json_pack("{s:O*}", "client", recovery->outcome), refusal);
    json_decref(recovery->outcome);
    service_wake(recovery->service);
    list_remove(&recovery->link);
    free(recovery);
}

/* A guest whose disk works is never disconnected for a recovery. */
static bool needs_help(const struct guest *guest)
{
    struct client_status status;
    if (guest->stage != GUEST_ATTACHED)
        return guest->failure || guest->hold.trouble.text[0];
    client_status(guest->client, &status);
    return guest_fault(guest) ||
           (guest->frontend.connections.admitted_count == 0 &&
            (status.lost_bytes || status.backing_error || guest->hold.trouble.text[0]));
}

static void advance_judging(struct live_recovery *recovery, struct guest *guest)
{
    struct service *service = recovery->service;
    struct error error;
    if (guest && (guest->hold.wants_check || guest->stage == GUEST_OPENING ||
                  guest->stage == GUEST_CLOSING || guest->stage == GUEST_FORGETTING))
        return;
    if (service->is_stopping) {
        finish(recovery, "the cache is in use by a daemon that is stopping; wait for it to end");
    } else if (recoveries_include(service, recovery->name)) {
        finish(recovery, "that client is being recovered already");
    } else if (guest && !needs_help(guest)) {
        error_set(&error, 0,
                  "client %s is in use by the running nbdcached, and its disk is not refused. "
                  "'nbdcachectl drain %s' writes its dirty data back; for anything else, "
                  "stop the daemon first",
                  recovery->name, recovery->name);
        finish(recovery, error.text);
    } else {
        recovery->step = RECOVERY_CLOSING;
        if (guest)
            guest->is_recovering = true;
        service_wake(service);
    }
}

/* A client that was refused because of this one's dirty data may be served too now. */
static void resume(struct live_recovery *recovery)
{
    struct service *service = recovery->service;
    struct guest *guest = service_find_guest(service, recovery->name);
    const struct client *client = engine_find_client(service->cache.engine, recovery->name);
    recovery->step = RECOVERY_RESUMING;
    if (guest)
        guest->is_recovering = false;
    else if (client && client_dirty_bytes(client) == 0 && !service->is_stopping)
        guest_add_unlisted(service, recovery->name);
    LIST_FOR_EACH (node, &service->guests)
        if (guest_of(node)->goal == GOAL_SERVE && guest_of(node)->stage == GUEST_CLOSED)
            guest_set_goal(guest_of(node), GOAL_SERVE);
    service_wake(service);
}

static void worked(struct recovery *work)
{
    struct live_recovery *recovery = CONTAINER_OF(work, struct live_recovery, work);
    if (work->result < 0)
        log_error("client %s: cannot recover: %s", recovery->name, work->error.text);
    else
        log_info("client %s is recovered: %s of dirty data was %s", recovery->name,
                 size_text(work->dirty_bytes_before).text,
                 work->discards ? "discarded" : "written back");
    recovery->outcome = describe_recovery(work);
    resume(recovery);
}

static void begin_work(struct live_recovery *recovery)
{
    struct service *service = recovery->service;
    const struct client *client = engine_find_client(service->cache.engine, recovery->name);
    const struct client_config *listed = config_find_client(service->config, recovery->name);
    if (recovery->work.discards ? !client && !listed : !recovery_is_needed(client)) {
        resume(recovery);
        return;
    }
    recovery->step = RECOVERY_WORKING;
    recovery_choose_disk(&recovery->work, service->config, recovery->name, listed);
    recovery_begin(&recovery->work, worked);
}

static void advance(struct live_recovery *recovery)
{
    struct service *service = recovery->service;
    struct guest *guest = service_find_guest(service, recovery->name);
    if (recovery->step == RECOVERY_JUDGING)
        advance_judging(recovery, guest);
    else if (recovery->step == RECOVERY_CLOSING &&
             (!guest || (guest->stage == GUEST_CLOSED && !guest->client)))
        begin_work(recovery);
    else if (recovery->step == RECOVERY_RESUMING &&
             (!guest || guest_is_settled(guest) || service->is_stopping))
        finish(recovery, NULL);
}

void recoveries_advance(struct service *service)
{
    LIST_FOR_EACH_SAFE (node, &service->recoveries)
        advance(recovery_of(node));
}

void recover_advance_call(struct service *service, struct call *call)
{
    const struct control_request *request = &call->request;
    struct guest *guest = service_find_guest(service, request->client);
    struct error error;
    if (call->mark)
        return;
    if (!guest && !engine_find_client(service->cache.engine, request->client)) {
        error_set(&error, 0, "the daemon has no client \"%s\"; 'nbdcachectl status' lists them",
                  request->client);
        call_finish(call, NULL, error.text);
        return;
    }
    struct live_recovery *recovery = must_calloc(1, sizeof(*recovery));
    recovery->service = service;
    recovery->mark = call->mark = ++service->next_serial;
    memcpy(recovery->name, request->client, sizeof(recovery->name));
    recovery->work.discards = request->discard;
    recovery->work.binding.cache = &service->cache;
    recovery->work.binding.force = request->force;
    recovery->work.binding.is_moved = request->moved;
    list_append(&service->recoveries, &recovery->link);
    if (guest && guest_is_online(guest) && !needs_help(guest))
        hold_ask_for_disk(guest);
    service_wake(service);
}
