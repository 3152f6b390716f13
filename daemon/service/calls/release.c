#include "service/calls/release.h"

#include "common/json.h"

#define MARK_BEGUN UINT64_MAX
/* The plugin tries ten times a second. */
#define RETURN_NS (400 * NS_PER_MS)

static void answer(struct call *call, const struct export *export, const char *failure)
{
    struct error error;
    error_set(&error, 0, "client %s: %s", call->request.client, failure);
    call_finish(
        call,
        json_pack("{s:I}", "dirty_bytes", (json_int_t)(export ? export_dirty_bytes(export) : 0)),
        failure[0] ? error.text : NULL);
}

bool release_awaits_old_guests(const struct export *export)
{
    struct engine_status cache;
    engine_status(export->runtime->cache.engine, &cache);
    return !cache.was_formatted && monotonic_ns() < export->frontend.listens_since_ns + RETURN_NS;
}

const char *release_obstacle(const struct export *export, bool force)
{
    if (export->freeze)
        return "its disk is frozen; wait for the freeze to end";
    if (export_is_leaving(export) || export->is_recovering)
        return "a stop, a reload or a recovery is at work on it; see 'nbdcachectl status'";
    if (export_has_guests(export) && !force)
        return "a guest is connected; stop it, or add --force to disconnect it";
    return NULL;
}

/* Until the release begins, the mark is the time at which the call gives up. */
void release_advance_call(struct exports *exports, struct call *call)
{
    struct export *export = exports_find(exports, call->request.client);
    uint64_t now_ns = monotonic_ns();
    if (export && !call->mark && release_awaits_old_guests(export))
        return;
    call->mark = call->mark ?: now_ns + DEPARTURE_PATIENCE_NS;
    if (!export) {
        answer(call, NULL, "it is not in the daemon's config");
    } else if (call->mark == MARK_BEGUN) {
        if (export->hold.release == RELEASE_NONE)
            answer(call, export, export->hold.release_error.text);
    } else if (!release_obstacle(export, call->request.force)) {
        call->mark = MARK_BEGUN;
        if (call->request.force)
            binding_accept_loss(&export->disk.binding);
        hold_release(export, call->request.force);
    } else if (now_ns >= call->mark && !export_is_thawing(export)) {
        answer(call, export, release_obstacle(export, call->request.force));
    }
}
