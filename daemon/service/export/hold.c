#include "service/export/hold.h"

#include <errno.h>
#include <string.h>

#include "common/log.h"
#include "service/export/export.h"

/* A disk that changes again each time that it is opened is being written by someone. */
#define REOPENINGS_MAX 2U
/* The engine does not tell when warming ends. */
#define WARMING_POLL_NS (250 * NS_PER_MS)

/* Trouble that repeats is logged once. */
static void note_trouble(struct export *export, const char *text)
{
    struct error *trouble = &export->hold.trouble;
    if (strcmp(trouble->text, text) != 0 && !export->failure && !export_disk_fault(&export->disk))
        log_error("client %s: %s", export->config.name, text);
    error_set(trouble, 0, "%s", text);
}

static void end_release(struct export *export, const char *failure)
{
    if (export->hold.release == RELEASE_NONE)
        return;
    export->hold.release = RELEASE_NONE;
    export->hold.reopenings = 0;
    error_set(&export->hold.release_error, 0, "%s", failure);
    runtime_wake(export->runtime);
}

/* Connections that came before the export was online wait until it is, unless it waits for them. */
static bool has_waiters(const struct export *export)
{
    return (export_is_online(export) || export_awaits_demand(export)) &&
           export->frontend.connections.waiting_count;
}

static bool is_awaited(const struct export *export)
{
    return has_waiters(export) || export->hold.wants_check;
}

static void note_use(struct hold *hold)
{
    hold->idle_since_ns = hold->retry_ns = 0;
    hold->drain_is_final = hold->is_drained = false;
}

static void admit(struct export *export)
{
    struct hold *hold = &export->hold;
    if (hold->defers_admission(export))
        return;
    hold->wants_check = hold->check_failed = false;
    hold->reopenings = 0;
    hold->trouble.text[0] = '\0';
    note_use(hold);
    if (has_waiters(export) || export->frontend.connections.admitted_count)
        connections_admit(&export->frontend.connections);
    connections_pause_if_unused(&export->frontend.connections);
    runtime_wake(export->runtime);
}

static void refuse(struct export *export, const char *why)
{
    export->hold.wants_check = false;
    export->hold.check_failed = true;
    export->hold.reopenings = 0;
    note_trouble(export, why);
    if (!export_is_expected(export))
        connections_refuse(&export->frontend.connections, why);
}

static void claimed(void *context, int result)
{
    struct export *export = context;
    if (result == -ESTALE && export->hold.reopenings++ < REOPENINGS_MAX)
        export->hold.is_outdated = true;
    else if (result < 0)
        refuse(export, export->disk.binding.error.text);
    else if (export->hold.release == RELEASE_NONE && !export_is_leaving(export))
        admit(export);
    runtime_wake(export->runtime);
}

/* A freeze has checked the disk, and a claim would change the file that it holds still. */
static void check_and_admit(struct export *export)
{
    if (export->frontend.connections.admitted_count || export_is_pinned(export)) {
        admit(export);
        return;
    }
    export_disk_run(&export->disk, binding_claim, claimed, export);
}

static void unclaimed(void *context, int result)
{
    struct export *export = context;
    if (result < 0)
        note_trouble(export, export->disk.binding.error.text);
    if (result < 0 || binding_is_claimed(&export->disk.binding)) {
        export->hold.is_drained = false;
        export->hold.retry_ns = monotonic_ns() + RETRY_NS;
    }
    runtime_wake(export->runtime);
}

/* A disk with a fault cannot be drained. It is closed, so that the next open judges the path. */
static void let_go(struct export *export, bool even_if_blind)
{
    struct hold *hold = &export->hold;
    if (export_disk_fault(&export->disk)) {
        if (hold->release != RELEASE_NONE && hold->reopenings++ >= REOPENINGS_MAX)
            end_release(export, export_disk_fault(&export->disk));
        hold->is_outdated = true;
        export_disk_close(&export->disk);
    } else if (export_disk_has_drain(&export->disk)) {
        return;
    } else if (!hold->is_drained && monotonic_ns() < hold->retry_ns) {
        hold->due_ns = hold->retry_ns;
    } else if (!hold->is_drained) {
        export_disk_drain(&export->disk);
    } else if (even_if_blind || binding_sees_changes(&export->disk.binding)) {
        export_disk_close(&export->disk);
    } else if (binding_is_claimed(&export->disk.binding)) {
        export_disk_run(&export->disk, binding_unclaim, unclaimed, export);
    }
}

static bool is_warming(const struct export *export)
{
    struct client_status status;
    struct engine_status cache;
    client_status(export->client, &status);
    engine_status(export->runtime->cache.engine, &cache);
    /* After a crash, the rest of the saved index may yet name blocks to load. */
    return status.warming_bytes > 0 || (cache.is_loading_index && !cache.was_stopped_cleanly);
}

static void advance_idle(struct export *export)
{
    struct hold *hold = &export->hold;
    uint64_t now_ns = monotonic_ns(), after_ns = export->config.release_after_ns;
    if (export->frontend.connections.admitted_count ||
        export->frontend.connections.returning_count || export->freeze) {
        note_use(hold);
    } else if (is_warming(export)) {
        hold->idle_since_ns = 0;
        hold->due_ns = now_ns + WARMING_POLL_NS;
    } else if (after_ns != RELEASE_NEVER) {
        hold->idle_since_ns = hold->idle_since_ns ?: now_ns;
        if (now_ns - hold->idle_since_ns >= after_ns)
            let_go(export, false);
        else
            hold->due_ns = hold->idle_since_ns + min_u64(after_ns, LOOP_NEVER - now_ns);
    }
}

/* True while the release goes on. */
static bool release_prevails(struct export *export)
{
    struct hold *hold = &export->hold;
    if (hold->release == RELEASE_FORCED) {
        frontend_disconnect(&export->frontend, "its disk is being released by force");
    } else if (export->frontend.connections.waiting_count ||
               export->frontend.connections.returning_count ||
               export->frontend.connections.admitted_count) {
        end_release(export, "a guest connected meanwhile; stop it, or add --force");
    }
    return hold->release != RELEASE_NONE;
}

void hold_advance_open(struct export *export)
{
    if (binding_has_grown(&export->disk.binding))
        connections_pause(&export->frontend.connections);
    connections_pause_if_unused(&export->frontend.connections);
    if (export->hold.is_outdated) {
        export_disk_close(&export->disk);
    } else if (release_prevails(export)) {
        if (export->frontend.connections.admitted_count == 0)
            let_go(export, true);
    } else if (is_awaited(export)) {
        check_and_admit(export);
    } else {
        advance_idle(export);
    }
}

bool hold_advance_closed(struct export *export)
{
    bool is_dirty = export_dirty_bytes(export) > 0;
    /* With dirty data, an open is tried first: it either succeeds or names the way out. */
    if (export->hold.release != RELEASE_NONE && is_dirty)
        return true;
    if (export->hold.release != RELEASE_NONE) {
        release_prevails(export);
        end_release(export, "");
        return false;
    }
    bool needs_first_open = !export->client && !export_awaits_demand(export);
    return is_awaited(export) ||
           ((is_dirty || needs_first_open) && monotonic_ns() >= export->retry_ns);
}

void hold_note_opened(struct export *export, int result)
{
    if (result == 0) {
        export->hold.trouble.text[0] = '\0';
        note_use(&export->hold);
        return;
    }
    refuse(export, export->disk.binding.error.text);
    if (export_dirty_bytes(export))
        end_release(export, export->disk.binding.error.text);
}

/* A disk that is outdated is expected to fail its flush. The next open says what matters. */
void hold_note_closed(struct export *export, int result)
{
    bool was_outdated = export->hold.is_outdated;
    export->hold.is_outdated = false;
    if (result == 0 || was_outdated)
        return;
    note_trouble(export, export->disk.binding.error.text);
    end_release(export, export->disk.binding.error.text);
}

void hold_note_drain_begun(struct export *export)
{
    export->hold.drain_is_final = export->frontend.connections.admitted_count == 0;
}

void hold_note_drained(struct export *export, int result)
{
    struct hold *hold = &export->hold;
    struct error error;
    hold->is_drained = hold->drain_is_final && result == 0;
    if (result == 0)
        hold->trouble.text[0] = '\0';
    if (result == 0 || result == -ECANCELED || !hold->drain_is_final ||
        export_disk_fault(&export->disk))
        return;
    export_disk_describe_drain(&export->disk, &error);
    note_trouble(export, error.text);
    end_release(export, error.text);
    hold->retry_ns = monotonic_ns() + (result == -EBADMSG ? REFUSED_RETRY_NS : RETRY_NS);
}

void hold_note_withdrawn(struct export *export)
{
    end_release(export, "a stop, a reload or a recovery came between; see 'nbdcachectl status'");
    export->hold.wants_check = false;
    export->hold.trouble.text[0] = '\0';
}

void hold_note_connections(struct connections *set)
{
    connections_pause_if_unused(set);
    runtime_wake(CONTAINER_OF(set, struct export, frontend.connections)->runtime);
}

void hold_ask_for_disk(struct export *export)
{
    export->hold.wants_check = true;
    runtime_wake(export->runtime);
}

void hold_release(struct export *export, bool force)
{
    struct hold *hold = &export->hold;
    hold->release = force || hold->release == RELEASE_FORCED ? RELEASE_FORCED : RELEASE_UNLESS_USED;
    hold->retry_ns = hold->reopenings = 0;
    runtime_wake(export->runtime);
}

void hold_clear_due(struct export *export)
{
    export->hold.due_ns = 0;
}
