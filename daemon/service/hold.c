#include "service/hold.h"

#include <errno.h>
#include <string.h>

#include "common/log.h"
#include "service/service.h"

/* A disk that changes again each time that it is opened is being written by someone. */
#define REOPENINGS_MAX 2U
/* The engine does not tell when warming ends. */
#define WARMING_POLL_NS (250 * NS_PER_MS)

/* Trouble that repeats is logged once. */
static void note_trouble(struct guest *guest, const char *text)
{
    struct error *trouble = &guest->hold.trouble;
    if (strcmp(trouble->text, text) != 0 && !guest->failure && !guest_fault(guest))
        log_error("client %s: %s", guest->config.name, text);
    error_set(trouble, 0, "%s", text);
}

static void end_release(struct guest *guest, const char *failure)
{
    if (guest->hold.release == RELEASE_NONE)
        return;
    guest->hold.release = RELEASE_NONE;
    guest->hold.reopenings = 0;
    error_set(&guest->hold.release_error, 0, "%s", failure);
    service_wake(guest->service);
}

/* Those who came early wait until the client has a plan. */
static bool has_waiters(const struct guest *guest)
{
    return guest_is_online(guest) && guest->frontend.connections.waiting_count;
}

static bool is_awaited(const struct guest *guest)
{
    return has_waiters(guest) || guest->hold.wants_check;
}

static void note_use(struct hold *hold)
{
    hold->idle_since_ns = hold->retry_ns = 0;
    hold->drain_is_final = hold->is_drained = false;
}

static void admit(struct guest *guest)
{
    struct hold *hold = &guest->hold;
    hold->wants_check = hold->check_failed = false;
    hold->reopenings = 0;
    hold->trouble.text[0] = '\0';
    note_use(hold);
    if (has_waiters(guest) || guest->frontend.connections.admitted_count)
        connections_admit(&guest->frontend.connections);
    connections_pause_if_unused(&guest->frontend.connections);
    service_wake(guest->service);
}

static void refuse(struct guest *guest, const char *why)
{
    guest->hold.wants_check = false;
    guest->hold.check_failed = true;
    guest->hold.reopenings = 0;
    note_trouble(guest, why);
    if (!guest_is_expected(guest))
        connections_refuse(&guest->frontend.connections, why);
}

static void claimed(void *context, int result)
{
    struct guest *guest = context;
    guest->is_busy = false;
    if (result == -ESTALE && guest->hold.reopenings++ < REOPENINGS_MAX)
        guest->hold.is_outdated = true;
    else if (result < 0)
        refuse(guest, guest->binding.error.text);
    else if (guest->hold.release == RELEASE_NONE && !guest_is_leaving(guest))
        admit(guest);
    service_wake(guest->service);
}

/* A freeze has checked the disk, and a claim would change the file that it holds still. */
static void check_and_admit(struct guest *guest)
{
    if (guest->frontend.connections.admitted_count || freeze_has_pinned(guest)) {
        admit(guest);
        return;
    }
    guest->is_busy = true;
    binding_claim(&guest->binding, claimed, guest);
}

static void unclaimed(void *context, int result)
{
    struct guest *guest = context;
    guest->is_busy = false;
    if (result < 0)
        note_trouble(guest, guest->binding.error.text);
    if (result < 0 || binding_is_claimed(&guest->binding)) {
        guest->hold.is_drained = false;
        guest->hold.retry_ns = monotonic_ns() + RETRY_NS;
    }
    service_wake(guest->service);
}

/* Nothing can be written to a disk that has a fault, so the next open has to judge the path. */
static void let_go(struct guest *guest, bool even_if_blind)
{
    struct hold *hold = &guest->hold;
    if (guest_fault(guest)) {
        if (hold->release != RELEASE_NONE && hold->reopenings++ >= REOPENINGS_MAX)
            end_release(guest, guest_fault(guest));
        hold->is_outdated = true;
        guest_close(guest);
    } else if (guest_has_drain(guest)) {
        return;
    } else if (!hold->is_drained && monotonic_ns() < hold->retry_ns) {
        hold->due_ns = hold->retry_ns;
    } else if (!hold->is_drained) {
        guest_begin_drain(guest);
    } else if (even_if_blind || binding_sees_changes(&guest->binding)) {
        guest_close(guest);
    } else if (binding_is_claimed(&guest->binding)) {
        guest->is_busy = true;
        binding_unclaim(&guest->binding, unclaimed, guest);
    }
}

static bool is_warming(const struct guest *guest)
{
    struct client_status status;
    client_status(guest->client, &status);
    return status.warming_bytes > 0;
}

static void advance_idle(struct guest *guest)
{
    struct hold *hold = &guest->hold;
    uint64_t now_ns = monotonic_ns(), after_ns = guest->config.release_after_ns;
    if (guest->frontend.connections.admitted_count || guest->freeze) {
        note_use(hold);
    } else if (is_warming(guest)) {
        hold->idle_since_ns = 0;
        hold->due_ns = now_ns + WARMING_POLL_NS;
    } else if (after_ns != RELEASE_NEVER) {
        hold->idle_since_ns = hold->idle_since_ns ?: now_ns;
        if (now_ns - hold->idle_since_ns >= after_ns)
            let_go(guest, false);
        else
            hold->due_ns = hold->idle_since_ns + min_u64(after_ns, LOOP_NEVER - now_ns);
    }
}

/* True while the release goes on. */
static bool release_prevails(struct guest *guest)
{
    struct hold *hold = &guest->hold;
    if (hold->release == RELEASE_FORCED) {
        frontend_disconnect(&guest->frontend, "its disk is being released by force");
    } else if (guest->frontend.connections.waiting_count ||
               guest->frontend.connections.admitted_count) {
        end_release(guest, "a guest connected meanwhile; stop it, or add --force");
    }
    return hold->release != RELEASE_NONE;
}

void hold_advance_open(struct guest *guest)
{
    connections_pause_if_unused(&guest->frontend.connections);
    if (guest->hold.is_outdated) {
        guest_close(guest);
    } else if (release_prevails(guest)) {
        if (guest->frontend.connections.admitted_count == 0)
            let_go(guest, true);
    } else if (is_awaited(guest)) {
        check_and_admit(guest);
    } else {
        advance_idle(guest);
    }
}

bool hold_advance_closed(struct guest *guest)
{
    bool is_dirty = guest_dirty_bytes(guest) > 0;
    /* With dirty data, an open is tried first: it either succeeds or names the way out. */
    if (guest->hold.release != RELEASE_NONE && is_dirty)
        return true;
    if (guest->hold.release != RELEASE_NONE) {
        release_prevails(guest);
        end_release(guest, "");
        return false;
    }
    return is_awaited(guest) || ((is_dirty || !guest->client) && monotonic_ns() >= guest->retry_ns);
}

void hold_note_opened(struct guest *guest, int result)
{
    if (result == 0) {
        guest->hold.trouble.text[0] = '\0';
        note_use(&guest->hold);
        return;
    }
    refuse(guest, guest->binding.error.text);
    if (guest_dirty_bytes(guest))
        end_release(guest, guest->binding.error.text);
}

/* A disk that is outdated is expected to fail its flush. The next open says what matters. */
void hold_note_closed(struct guest *guest, int result)
{
    bool was_outdated = guest->hold.is_outdated;
    guest->hold.is_outdated = false;
    if (result == 0 || was_outdated)
        return;
    note_trouble(guest, guest->binding.error.text);
    end_release(guest, guest->binding.error.text);
}

void hold_note_drain_begun(struct guest *guest)
{
    guest->hold.drain_is_final = guest->frontend.connections.admitted_count == 0;
}

void hold_note_drained(struct guest *guest, int result)
{
    struct hold *hold = &guest->hold;
    struct error error;
    hold->is_drained = hold->drain_is_final && result == 0;
    if (result == 0)
        hold->trouble.text[0] = '\0';
    if (result == 0 || result == -ECANCELED || !hold->drain_is_final || guest_fault(guest))
        return;
    guest_describe_drain(guest, &error);
    note_trouble(guest, error.text);
    end_release(guest, error.text);
    hold->retry_ns = monotonic_ns() + (result == -EBADMSG ? REFUSED_RETRY_NS : RETRY_NS);
}

void hold_note_withdrawn(struct guest *guest)
{
    end_release(guest, "a stop, a reload or a recovery came between; see 'nbdcachectl status'");
    guest->hold.wants_check = false;
    guest->hold.trouble.text[0] = '\0';
}

void hold_note_connections(struct connections *set)
{
    connections_pause_if_unused(set);
    service_wake(CONTAINER_OF(set, struct guest, frontend.connections)->service);
}

void hold_ask_for_disk(struct guest *guest)
{
    guest->hold.wants_check = true;
    service_wake(guest->service);
}

void hold_release(struct guest *guest, bool force)
{
    struct hold *hold = &guest->hold;
    hold->release = force || hold->release == RELEASE_FORCED ? RELEASE_FORCED : RELEASE_UNLESS_USED;
    hold->retry_ns = hold->reopenings = 0;
    service_wake(guest->service);
}
