#include "service/calls/recover.h"

#include <stdlib.h>
#include <string.h>

#include "common/json.h"
#include "common/log.h"
#include "common/units.h"
#include "control/describe_recovery.h"

enum recovery_step {
    RECOVERY_JUDGING, /* a released disk is opened, to see whether it is refused */
    RECOVERY_CLOSING,
    RECOVERY_WORKING,
    RECOVERY_RESUMING, /* the client is served again before the answer goes out */
};

struct live_recovery {
    struct list link;
    struct recoveries *recoveries;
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

bool recoveries_include(const struct recoveries *recoveries, const char *name)
{
    LIST_FOR_EACH (node, &recoveries->list)
        if (strcmp(recovery_of(node)->name, name) == 0 &&
            (recovery_of(node)->step == RECOVERY_CLOSING ||
             recovery_of(node)->step == RECOVERY_WORKING))
            return true;
    return false;
}

static void finish(struct live_recovery *recovery, const char *refusal)
{
    struct call *call =
        control_find_call(recovery->recoveries->control, CONTROL_RECOVER, recovery->mark);
    if (call)
        call_finish(call, json_pack("{s:O*}", "client", recovery->outcome), refusal);
    json_decref(recovery->outcome);
    runtime_wake(recovery->recoveries->runtime);
    list_remove(&recovery->link);
    free(recovery);
}

/* A recovery never disconnects a guest from a disk that works. */
static bool needs_help(const struct export *export)
{
    struct client_status status;
    if (export->disk.stage != STAGE_ATTACHED)
        return export->failure || export->hold.trouble.text[0];
    client_status(export->client, &status);
    return export_disk_fault(&export->disk) ||
           (!export_has_guests(export) &&
            (status.lost_bytes || status.backing_error || export->hold.trouble.text[0]));
}

static void advance_judging(struct live_recovery *recovery, struct export *export)
{
    struct recoveries *recoveries = recovery->recoveries;
    struct error error;
    if (export && (export->hold.wants_check || export->disk.stage == STAGE_OPENING ||
                   export->disk.stage == STAGE_CLOSING || export->disk.stage == STAGE_FORGETTING))
        return;
    if (recoveries->runtime->is_stopping) {
        finish(recovery, "the cache is in use by a daemon that is stopping; wait for it to end");
    } else if (recoveries_include(recoveries, recovery->name)) {
        finish(recovery, "that client is being recovered already");
    } else if (export && !needs_help(export)) {
        error_set(&error, 0,
                  "client %s is in use by the running nbdcached, and its disk is not refused. "
                  "'nbdcachectl drain %s' writes its dirty data back; for anything else, "
                  "stop the daemon first",
                  recovery->name, recovery->name);
        finish(recovery, error.text);
    } else {
        recovery->step = RECOVERY_CLOSING;
        if (export)
            export_set_recovering(export, true);
        runtime_wake(recoveries->runtime);
    }
}

/* A client that was refused because of this one's dirty data may be served too now. */
static void resume(struct live_recovery *recovery)
{
    struct recoveries *recoveries = recovery->recoveries;
    struct export *export = exports_find(recoveries->exports, recovery->name);
    const struct client *client =
        engine_find_client(recoveries->runtime->cache.engine, recovery->name);
    recovery->step = RECOVERY_RESUMING;
    if (export)
        export_set_recovering(export, false);
    else if (client && client_dirty_bytes(client) == 0 && !recoveries->runtime->is_stopping)
        exports_add_unlisted(recoveries->exports, recovery->name);
    LIST_FOR_EACH (node, &recoveries->exports->list)
        if (export_of(node)->goal == GOAL_SERVE && export_of(node)->disk.stage == STAGE_CLOSED)
            export_set_goal(export_of(node), GOAL_SERVE);
    runtime_wake(recoveries->runtime);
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
    struct recoveries *recoveries = recovery->recoveries;
    const struct client *client =
        engine_find_client(recoveries->runtime->cache.engine, recovery->name);
    const struct client_config *listed =
        config_find_client(recoveries->runtime->config, recovery->name);
    if (recovery->work.discards ? !client && !listed : !recovery_is_needed(client)) {
        resume(recovery);
        return;
    }
    recovery->step = RECOVERY_WORKING;
    recovery_choose_disk(&recovery->work, recoveries->runtime->config, recovery->name, listed);
    recovery_begin(&recovery->work, worked);
}

static void advance(struct live_recovery *recovery)
{
    struct recoveries *recoveries = recovery->recoveries;
    struct export *export = exports_find(recoveries->exports, recovery->name);
    if (recovery->step == RECOVERY_JUDGING)
        advance_judging(recovery, export);
    else if (recovery->step == RECOVERY_CLOSING &&
             (!export || (export->disk.stage == STAGE_CLOSED && !export->client)))
        begin_work(recovery);
    else if (recovery->step == RECOVERY_RESUMING &&
             (!export || export_is_settled(export) || recoveries->runtime->is_stopping))
        finish(recovery, NULL);
}

void recoveries_advance(struct recoveries *recoveries)
{
    LIST_FOR_EACH_SAFE (node, &recoveries->list)
        advance(recovery_of(node));
}

void recover_advance_call(struct recoveries *recoveries, struct call *call)
{
    const struct control_request *request = &call->request;
    struct export *export = exports_find(recoveries->exports, request->client);
    struct error error;
    if (call->mark)
        return;
    if (!export && !engine_find_client(recoveries->runtime->cache.engine, request->client)) {
        error_set(&error, 0, "the daemon has no client \"%s\"; 'nbdcachectl status' lists them",
                  request->client);
        call_finish(call, NULL, error.text);
        return;
    }
    struct live_recovery *recovery = must_calloc(1, sizeof(*recovery));
    recovery->recoveries = recoveries;
    recovery->mark = call->mark = runtime_next_serial(recoveries->runtime);
    memcpy(recovery->name, request->client, sizeof(recovery->name));
    recovery->work.discards = request->discard;
    recovery->work.binding.cache = &recoveries->runtime->cache;
    recovery->work.binding.force = request->force;
    recovery->work.binding.is_moved = request->moved;
    list_append(&recoveries->list, &recovery->link);
    if (export && export_is_online(export) && !needs_help(export))
        hold_ask_for_disk(export);
    runtime_wake(recoveries->runtime);
}

void recoveries_init(struct recoveries *recoveries, struct exports *exports,
                     struct control_server *control)
{
    *recoveries =
        (struct recoveries){.runtime = exports->runtime, .exports = exports, .control = control};
    list_init(&recoveries->list);
}
