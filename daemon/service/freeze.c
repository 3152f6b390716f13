/*
 * The call that holds some disks still, complete as of one instant, until its caller has done.
 * A guest that belongs to a freeze is neither released nor closed; whatever needs that fails the
 * freeze first.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/json.h"
#include "common/log.h"
#include "service/service.h"

enum freeze_step {
    FREEZE_OPENING,  /* released disks are opened, and all are claimed */
    FREEZE_DRAINING, /* new writes go through, so that the drain ends */
    FREEZE_STILLING, /* the instant has passed, and writes from before it reach the disks */
    FREEZE_SHARING,  /* the claims come off, and readers are let in */
    FREEZE_HOLDING,  /* the caller's command runs */
    FREEZE_THAWING,
};

struct freeze_member {
    struct freeze *freeze;
    struct guest *guest;
    bool is_prepared, holds_still, is_shared;
};

struct freeze {
    struct list link;
    struct service *service;
    uint64_t mark; /* of its call, and of its drains */
    enum freeze_step step;
    bool has_held;
    struct error error; /* empty unless it has failed */
    struct freeze_member members[CONTROL_CLIENTS_MAX], *end;
};

bool freeze_has_pinned(const struct guest *guest)
{
    return guest->freeze && guest->freeze->step > FREEZE_OPENING;
}

bool freeze_forbids_drain(const struct guest *guest)
{
    return guest->freeze && guest->freeze->step > FREEZE_DRAINING;
}

bool freeze_holds_still(const struct guest *guest)
{
    return guest->freeze && guest->freeze->has_held;
}

bool freeze_is_thawing(const struct guest *guest)
{
    return guest && guest->freeze && guest->freeze->step == FREEZE_THAWING;
}

/* The first cause is the one that counts. */
static void fail(struct freeze_member *member, const char *why)
{
    struct freeze *freeze = member->freeze;
    const char *name = member->guest->config.name;
    if (freeze->error.text[0])
        return;
    error_set(&freeze->error, 0, "client %s: the freeze failed: %.1800s", name, why);
    log_error("%s", freeze->error.text);
    service_wake(freeze->service);
}

static const char *why_it_leaves(const struct guest *guest)
{
    if (guest->goal == GOAL_REMOVE)
        return "a reload removes this client";
    if (guest->goal != GOAL_SERVE)
        return "the daemon is stopping";
    if (guest_is_leaving(guest) || guest->is_recovering)
        return "a reload or a recovery takes its disk away";
    return NULL;
}

static void look_for_failures(struct freeze *freeze)
{
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++) {
        const struct guest *guest = member->guest;
        if (why_it_leaves(guest))
            fail(member, why_it_leaves(guest));
        else if (freeze->step > FREEZE_OPENING && guest_fault(guest))
            fail(member, guest_fault(guest));
        else if (freeze->step == FREEZE_OPENING && !guest->hold.wants_check &&
                 guest->hold.check_failed)
            fail(member, guest->hold.trouble.text);
    }
}

static bool are_all_claimed(struct freeze *freeze)
{
    bool are_claimed = true;
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++) {
        struct guest *guest = member->guest;
        bool is_open = guest->stage == GUEST_ATTACHED && !guest->hold.is_outdated;
        /* A connection may have had the disk closed, and then hung up. */
        if (!guest->hold.wants_check && !guest->is_busy &&
            !(is_open && binding_is_claimed(&guest->binding)) &&
            !(is_open && guest->config.read_only))
            hold_ask_for_disk(guest);
        are_claimed &= is_open && !guest->is_busy && !guest->hold.wants_check;
    }
    return are_claimed;
}

static void begin_draining(struct freeze *freeze)
{
    freeze->step = FREEZE_DRAINING;
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++) {
        member->is_prepared = true;
        client_prepare_freeze(member->guest->client);
        member->guest->drains_wanted = ++freeze->service->next_serial;
    }
    service_wake(freeze->service);
}

static bool are_all_drained(struct freeze *freeze)
{
    bool are_drained = true;
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++) {
        struct error error;
        if (guest_has_drain(member->guest)) {
            are_drained = false;
        } else if (member->guest->drain_result < 0) {
            guest_describe_drain(member->guest, &error);
            fail(member, error.text);
            return false;
        }
    }
    return are_drained;
}

static bool may_keep_dirty(const struct guest *guest)
{
    enum write_policy policy = guest->config.settings.write_policy;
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
    service_wake(member->freeze->service);
}

/* All in one turn of the loop, which makes it one instant. */
static void begin_stilling(struct freeze *freeze)
{
    freeze->step = FREEZE_STILLING;
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++)
        client_freeze(member->guest->client, may_keep_dirty(member->guest), stillness_changed,
                      member);
}

static bool do_all_hold_still(struct freeze *freeze)
{
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++)
        if (!member->holds_still || member->guest->is_busy)
            return false;
    return true;
}

static void binding_changed(void *context, int result)
{
    struct freeze_member *member = context;
    member->guest->is_busy = false;
    if (result < 0)
        fail(member, member->guest->binding.error.text);
    service_wake(member->freeze->service);
}

static void begin_sharing(struct freeze *freeze)
{
    freeze->step = FREEZE_SHARING;
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++) {
        member->is_shared = member->guest->is_busy = true;
        binding_freeze(&member->guest->binding, binding_changed, member);
    }
}

static void begin_holding(struct freeze *freeze, struct call *call)
{
    freeze->step = FREEZE_HOLDING;
    freeze->has_held = true;
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++)
        log_info("client %s is frozen", member->guest->config.name);
    call_send(call, "frozen", json_true());
}

static void advance_to_holding(struct freeze *freeze, struct call *call)
{
    if (freeze->step == FREEZE_OPENING && are_all_claimed(freeze))
        begin_draining(freeze);
    else if (freeze->step == FREEZE_DRAINING && are_all_drained(freeze))
        begin_stilling(freeze);
    else if (freeze->step == FREEZE_STILLING && do_all_hold_still(freeze))
        begin_sharing(freeze);
    else if (freeze->step == FREEZE_SHARING && do_all_hold_still(freeze))
        begin_holding(freeze, call);
}

/* The claim is back on the disk before the engine writes to it again. True once it has thawed. */
static bool thaw(struct freeze_member *member)
{
    struct guest *guest = member->guest;
    if (member->is_prepared && guest->is_busy)
        return false;
    if (member->is_shared) {
        member->is_shared = false;
        guest->is_busy = true;
        binding_thaw(&guest->binding, binding_changed, member);
        return false;
    }
    if (member->is_prepared)
        client_thaw(guest->client);
    member->is_prepared = false;
    return true;
}

static void begin_thawing(struct freeze *freeze, const struct call *call)
{
    if (freeze->step == FREEZE_HOLDING && !freeze->error.text[0]) {
        for (struct freeze_member *member = freeze->members; member < freeze->end; member++)
            log_info("client %s thaws%s", member->guest->config.name,
                     call ? "" : ", because the caller of its freeze is gone");
    } else if (call && !freeze->error.text[0]) {
        fail(freeze->members, "its caller ended it before the disks held still");
    }
    freeze->step = FREEZE_THAWING;
}

static void finish(struct freeze *freeze, struct call *call)
{
    if (call)
        call_finish(call, NULL, freeze->error.text[0] ? freeze->error.text : NULL);
    for (struct freeze_member *member = freeze->members; member < freeze->end; member++)
        member->guest->freeze = NULL;
    service_wake(freeze->service);
    list_remove(&freeze->link);
    free(freeze);
}

static void advance(struct freeze *freeze)
{
    struct call *call = calls_find(freeze->service, CONTROL_FREEZE, freeze->mark);
    if (freeze->step != FREEZE_THAWING) {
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

void freezes_advance(struct service *service)
{
    LIST_FOR_EACH_SAFE (node, &service->freezes)
        advance(CONTAINER_OF(node, struct freeze, link));
}

static const char *obstacle(const struct guest *guest)
{
    if (!guest)
        return "it is not in the daemon's config; 'nbdcachectl status' lists those that are";
    if (guest->freeze)
        return "it is frozen already; wait for that freeze to end";
    if (why_it_leaves(guest))
        return why_it_leaves(guest);
    if (!guest_is_online(guest))
        return guest->failure ? guest->error.text : "it is still starting; try again";
    if (guest->hold.release != RELEASE_NONE)
        return "its disk is being released; try again";
    return guest->frontend.connections.admitted_count ? guest_fault(guest) : NULL;
}

static bool may_begin(const struct service *service, struct call *call)
{
    struct error error = {""};
    for (size_t i = 0; i < call->request.client_count; i++) {
        const char *name = call->request.clients[i];
        const char *why = obstacle(service_find_guest(service, name));
        if (why)
            error_append(&error, "\n", "client %s: %.1200s", name, why);
    }
    if (call->request.client_count == 0)
        error_set(&error, 0, "name the clients to freeze");
    if (error.text[0])
        call_finish(call, NULL, error.text);
    return call->is_open;
}

static bool awaits_thaw(const struct service *service, const struct control_request *request)
{
    for (size_t i = 0; i < request->client_count; i++)
        if (freeze_is_thawing(service_find_guest(service, request->clients[i])))
            return true;
    return false;
}

void freeze_advance_call(struct service *service, struct call *call)
{
    if (call->mark || !service->is_ready || awaits_thaw(service, &call->request) ||
        !may_begin(service, call))
        return;
    struct freeze *freeze = must_calloc(1, sizeof(*freeze));
    freeze->service = service;
    freeze->end = freeze->members;
    freeze->mark = call->mark = ++service->next_serial;
    list_append(&service->freezes, &freeze->link);
    for (size_t i = 0; i < call->request.client_count; i++) {
        struct guest *guest = service_find_guest(service, call->request.clients[i]);
        if (guest->freeze)
            continue;
        guest->freeze = freeze;
        *freeze->end++ = (struct freeze_member){.freeze = freeze, .guest = guest};
        hold_ask_for_disk(guest);
    }
}

bool freeze_awaits_drain(const struct guest *guest, const struct call *call)
{
    return guest->freeze && guest->freeze->mark == call->mark &&
           guest->freeze->step <= FREEZE_DRAINING;
}
