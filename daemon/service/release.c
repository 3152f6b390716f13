/* The call that lets go of a disk now. hold.c does the work. */
#include "common/json.h"
#include "service/service.h"

/* The daemon learns that a connection has ended a moment after the guest does. */
#define DEPARTURE_PATIENCE_NS (500 * NS_PER_MS)
#define MARK_BEGUN UINT64_MAX

static void answer(struct call *call, const struct guest *guest, const char *failure)
{
    struct error error;
    error_set(&error, 0, "client %s: %s", call->request.client, failure);
    call_finish(
        call, json_pack("{s:I}", "dirty_bytes", (json_int_t)(guest ? guest_dirty_bytes(guest) : 0)),
        failure[0] ? error.text : NULL);
}

static const char *obstacle(const struct guest *guest, bool force)
{
    if (guest->freeze)
        return "its disk is frozen; wait for the freeze to end";
    if (guest_is_leaving(guest) || guest->is_recovering)
        return "a stop, a reload or a recovery is at work on it; see 'nbdcachectl status'";
    if (guest->frontend.connections.admitted_count && !force)
        return "a guest is connected; stop it, or add --force to disconnect it";
    return NULL;
}

/* Until the release begins, the mark is the time at which the call gives up. */
void release_advance_call(struct service *service, struct call *call)
{
    struct guest *guest = service_find_guest(service, call->request.client);
    uint64_t now_ns = monotonic_ns();
    call->mark = call->mark ?: now_ns + DEPARTURE_PATIENCE_NS;
    if (!guest) {
        answer(call, NULL, "it is not in the daemon's config");
    } else if (call->mark == MARK_BEGUN) {
        if (guest->hold.release == RELEASE_NONE)
            answer(call, guest, guest->hold.release_error.text);
    } else if (!obstacle(guest, call->request.force)) {
        call->mark = MARK_BEGUN;
        if (call->request.force)
            binding_accept_loss(&guest->binding);
        hold_release(guest, call->request.force);
    } else if (now_ns >= call->mark && !freeze_is_thawing(guest)) {
        answer(call, guest, obstacle(guest, call->request.force));
    }
}
