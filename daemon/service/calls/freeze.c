#include "service/calls/freeze.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/json.h"
#include "common/log.h"

struct freeze_member {
    struct freeze *freeze;
    struct export *export;
    bool is_prepared, holds_still, is_shared;
};

struct freeze {
    struct list link;
    struct freezes *freezes;
    struct freeze_state state;
    struct error error; /* empty unless it has failed */
    struct freeze_member members[CONTROL_CLIENTS_MAX], *end;
};

/* The first cause is the one that counts. */
static void fail(struct freeze_member *member, const char *why)
{
    struct freeze *freeze = member->freeze;
    const char *name = member->export->config.name;
    if (freeze->error.text[0])
        return;
    error_set(&freeze->error, 0, "client %s: the freeze failed: %.1800s", name, why);
    log_error("%s", freeze->error.text);
    runtime_wake(freeze->freezes->runtime);
}

static const char *why_it_leaves(const struct export *export)
{
    if (export->goal == GOAL_REMOVE)
        return "a reload removes this client";
    if (export->goal != GOAL_SERVE)
        return "the daemon is stopping";
    if (export_is_leaving(export) || export->is_recovering)
        return "a reload or a recovery takes its disk away";
    return NULL;
}

static void look_for_failures(struct freeze *freeze)
{
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++) {
        const struct export *export = member->export;
        if (why_it_leaves(export))
            fail(member, why_it_leaves(export));
        else if (freeze->state.step > FREEZE_OPENING && export_disk_fault(&export->disk))
            fail(member, export_disk_fault(&export->disk));
        else if (freeze->state.step == FREEZE_OPENING && !export->hold.wants_check &&
                 export->hold.check_failed)
            fail(member, export->hold.trouble.text);
    }
}

static bool are_all_claimed(struct freeze *freeze)
{
    bool are_claimed = true;
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++) {
        struct export *export = member->export;
        bool is_open = export->disk.stage == STAGE_ATTACHED && !export->hold.is_outdated;
        /* A connection may have had the disk closed, and then hung up. */
        if (!export->hold.wants_check && !export->disk.is_busy &&
            !(is_open && binding_is_claimed(&export->disk.binding)) &&
            !(is_open && export->config.read_only))
            hold_ask_for_disk(export);
        are_claimed &= is_open && !export->disk.is_busy && !export->hold.wants_check;
    }
    return are_claimed;
}

static void begin_draining(struct freeze *freeze)
{
    freeze->state.step = FREEZE_DRAINING;
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++) {
        member->is_prepared = true;
        client_prepare_freeze(member->export->client);
        export_disk_ask_for_drain(&member->export->disk,
                                  runtime_next_serial(freeze->freezes->runtime));
    }
    runtime_wake(freeze->freezes->runtime);
}

static bool are_all_drained(struct freeze *freeze)
{
    bool are_drained = true;
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++) {
        struct error error;
        if (export_disk_has_drain(&member->export->disk)) {
            are_drained = false;
        } else if (member->export->disk.drains.result < 0) {
            export_disk_describe_drain(&member->export->disk, &error);
            fail(member, error.text);
            return false;
        }
    }
    return are_drained;
}

static bool may_keep_dirty(const struct export *export)
{
    enum write_policy policy = export->config.settings.write_policy;
    return policy == WRITE_POLICY_AUTO || policy == WRITE_POLICY_WB;
}

static const char *why_stillness_ended(int result)
{
    if (result == -ENOSPC)
        return "the cache has no room for more of its guest's writes. Give it more of the cache, "
               "or freeze it for less time";
    if (result == -EPERM)
        return "its guest writes, and its write_policy forbids dirty data. Set that to \"auto\" "
               "or \"wb\", or freeze it for less time";
    if (result == -ETIMEDOUT)
        return "its guest waited too long for older data to be written back. Try again";
    if (result == -EIO)
        return "its disk or the cache device failed; see 'nbdcachectl status'";
    return strerror(-result);
}

static void stillness_changed(void *context, int result)
{
    struct freeze_member *member = context;
    struct error error;
    member->holds_still = result == 0;
    if (result < 0) {
        error_set(&error, 0, "%s. A copy that was made meanwhile is not sound",
                  why_stillness_ended(result));
        fail(member, error.text);
    }
    runtime_wake(member->freeze->freezes->runtime);
}

/* All in one turn of the loop, which makes it one instant. */
static void begin_stilling(struct freeze *freeze)
{
    freeze->state.step = FREEZE_STILLING;
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++)
        client_freeze(member->export->client, may_keep_dirty(member->export), stillness_changed,
                      member);
}

static bool do_all_hold_still(struct freeze *freeze)
{
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++)
        if (!member->holds_still || member->export->disk.is_busy)
            return false;
    return true;
}

static void binding_changed(void *context, int result)
{
    struct freeze_member *member = context;
    if (result < 0)
        fail(member, member->export->disk.binding.error.text);
    runtime_wake(member->freeze->freezes->runtime);
}

static void begin_sharing(struct freeze *freeze)
{
    freeze->state.step = FREEZE_SHARING;
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++) {
        member->is_shared = true;
        export_disk_run(&member->export->disk, binding_freeze, binding_changed, member);
    }
}

static void begin_holding(struct freeze *freeze, struct call *call)
{
    freeze->state.step = FREEZE_HOLDING;
    freeze->state.has_held = true;
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++)
        log_info("client %s is frozen", member->export->config.name);
    call_send(call, "frozen", json_true());
}

static void advance_to_holding(struct freeze *freeze, struct call *call)
{
    if (freeze->state.step == FREEZE_OPENING && are_all_claimed(freeze))
        begin_draining(freeze);
    else if (freeze->state.step == FREEZE_DRAINING && are_all_drained(freeze))
        begin_stilling(freeze);
    else if (freeze->state.step == FREEZE_STILLING && do_all_hold_still(freeze))
        begin_sharing(freeze);
    else if (freeze->state.step == FREEZE_SHARING && do_all_hold_still(freeze))
        begin_holding(freeze, call);
}

/* The claim is back on the disk before the engine writes to it again. True once it has thawed. */
static bool thaw(struct freeze_member *member)
{
    struct export *export = member->export;
    if (member->is_prepared && export->disk.is_busy)
        return false;
    if (member->is_shared) {
        member->is_shared = false;
        export_disk_run(&export->disk, binding_thaw, binding_changed, member);
        return false;
    }
    if (member->is_prepared)
        client_thaw(export->client);
    member->is_prepared = false;
    return true;
}

static void begin_thawing(struct freeze *freeze, const struct call *call)
{
    if (freeze->state.step == FREEZE_HOLDING && !freeze->error.text[0]) {
        for (struct freeze_member *member = freeze->members; member < freeze->end; member++)
            log_info("client %s thaws%s", member->export->config.name,
                     call ? "" : ", because the caller of its freeze is gone");
    } else if (call && !freeze->error.text[0]) {
        fail(freeze->members, "its caller ended it before the disks held still");
    }
    freeze->state.step = FREEZE_THAWING;
}

static void finish(struct freeze *freeze, struct call *call)
{
    if (call)
        call_finish(call, NULL, freeze->error.text[0] ? freeze->error.text : NULL);
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++)
        export_set_freeze(member->export, NULL);
    runtime_wake(freeze->freezes->runtime);
    list_remove(&freeze->link);
    free(freeze);
}

static void advance(struct freeze *freeze)
{
    struct call *call =
        control_find_call(freeze->freezes->control, CONTROL_FREEZE, freeze->state.mark);
    if (freeze->state.step != FREEZE_THAWING) {
        look_for_failures(freeze);
        if (call && !call->has_said_more && !freeze->error.text[0]) {
            advance_to_holding(freeze, call);
            return;
        }
        begin_thawing(freeze, call);
    }
    bool has_thawed = true;
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++)
        has_thawed &= thaw(member);
    if (has_thawed)
        finish(freeze, call);
}

void freezes_advance(struct freezes *freezes)
{
    LIST_FOR_EACH_SAFE (node, &freezes->list)
        advance(CONTAINER_OF(node, struct freeze, link));
}

static const char *obstacle(const struct export *export)
{
    if (export->freeze)
        return "it is frozen already; wait for that freeze to end";
    if (why_it_leaves(export))
        return why_it_leaves(export);
    if (!export_is_online(export) && !export_awaits_demand(export))
        return export->failure ? export->error.text : "it is still starting; try again";
    if (export->hold.release != RELEASE_NONE)
        return "its disk is being released; try again";
    return export->frontend.connections.admitted_count ? export_disk_fault(&export->disk) : NULL;
}

static bool may_begin(const struct freezes *freezes, struct call *call)
{
    struct error error = {""};
    for (size_t i = 0; i < call->request.client_count; i++) {
        const char *name = call->request.clients[i];
        const struct export *export = exports_find(freezes->exports, name);
        struct error unknown;
        if (!export) {
            exports_describe_unknown(freezes->exports, name, &unknown);
            error_append(&error, "\n", "%s", unknown.text);
        } else if (obstacle(export)) {
            error_append(&error, "\n", "client %s: %.1200s", name, obstacle(export));
        }
    }
    if (call->request.client_count == 0)
        error_set(&error, 0, "name the clients to freeze");
    if (error.text[0])
        call_finish(call, NULL, error.text);
    return call->is_open;
}

static bool awaits_thaw(const struct freezes *freezes, const struct control_request *request)
{
    for (size_t i = 0; i < request->client_count; i++)
        if (export_is_thawing(exports_find(freezes->exports, request->clients[i])))
            return true;
    return false;
}

void freeze_advance_call(struct freezes *freezes, struct call *call)
{
    if (call->mark || !freezes->runtime->is_ready || awaits_thaw(freezes, &call->request) ||
        !may_begin(freezes, call))
        return;
    struct freeze *freeze = must_calloc(1, sizeof(*freeze));
    freeze->freezes = freezes;
    freeze->end = freeze->members;
    freeze->state.mark = call->mark = runtime_next_serial(freezes->runtime);
    list_append(&freezes->list, &freeze->link);
    for (size_t i = 0; i < call->request.client_count; i++) {
        struct export *export = exports_find(freezes->exports, call->request.clients[i]);
        if (export->freeze)
            continue;
        export_set_freeze(export, &freeze->state);
        *freeze->end++ = (struct freeze_member){.freeze = freeze, .export = export};
        hold_ask_for_disk(export);
    }
}

bool freeze_awaits_drain(const struct export *export, const struct call *call)
{
    return export->freeze && export->freeze->mark == call->mark &&
           export->freeze->step <= FREEZE_DRAINING;
}

void freezes_init(struct freezes *freezes, struct exports *exports, struct control_server *control)
{
    *freezes =
        (struct freezes){.runtime = exports->runtime, .exports = exports, .control = control};
    list_init(&freezes->list);
}
