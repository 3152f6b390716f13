/* One client's way up (open, plan, listen) and down (stop listening, drain, close, forget). */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/log.h"
#include "common/units.h"
#include "service/service.h"

/* A disk that was refused stays so until someone acts, and that is mostly a reload. */
#define REFUSED_RETRY_NS (30 * NS_PER_S)

struct guest *guest_add(struct service *service, const struct client_config *config)
{
    struct guest *guest = must_calloc(1, sizeof(*guest));
    guest->service = service;
    guest->config = *config;
    guest->goal = service->is_stopping ? GOAL_STOP : GOAL_SERVE;
    guest->binding.cache = &service->cache;
    list_append(&service->guests, &guest->link);
    service_wake(service);
    return guest;
}

static struct client *remembered(const struct guest *guest)
{
    return engine_find_client(guest->service->cache.engine, guest->config.name);
}

uint64_t guest_dirty_bytes(const struct guest *guest)
{
    return client_dirty_bytes(guest->binding.client ?: remembered(guest));
}

bool guest_is_online(const struct guest *guest)
{
    return guest->nbdkit.is_open;
}

bool guest_is_settled(const struct guest *guest)
{
    return guest->failure || (guest->goal == GOAL_SERVE && sockets_are_open(guest));
}

/* A failure that repeats is logged once. */
static void fail(struct guest *guest, int result, const char *text)
{
    if (guest->failure != result || strcmp(guest->error.text, text) != 0)
        log_error("client %s: %s", guest->config.name, text);
    guest->failure = error_set(&guest->error, result, "%s", text);
    guest->retry_ns = monotonic_ns() +
                      (result == -ESTALE || result == -EMEDIUMTYPE ? REFUSED_RETRY_NS : RETRY_NS);
}

static void opened(void *context, int result)
{
    struct guest *guest = context;
    guest->stage = result < 0 ? GUEST_CLOSED : GUEST_ATTACHED;
    if (result < 0) {
        fail(guest, result, guest->binding.error.text);
    } else {
        guest->is_stale = strcmp(guest->binding.config.backing, guest->config.backing) != 0 ||
                          guest->binding.config.read_only != guest->config.read_only;
        guest->serial = ++guest->service->next_serial;
        guest->is_planned = guest->has_last_drain = false;
        guest->failure = 0;
        guest->retry_ns = 0;
        epochs_replan(guest->service);
    }
    service_wake(guest->service);
}

static void start_listening(struct guest *guest)
{
    struct error error;
    int result = sockets_open(guest, &error);
    guest->has_last_drain = false;
    if (result < 0)
        fail(guest, result, error.text);
    else
        guest->failure = 0;
}

static void closed(void *context, int result)
{
    struct guest *guest = context;
    struct client *client = remembered(guest);
    guest->stage = GUEST_CLOSED;
    if (result < 0 && !guest->failure)
        fail(guest, result, guest->binding.error.text);
    client_set_plan(client, &CLIENT_DEFAULT_PLAN);
    epochs_replan(guest->service);
    service_wake(guest->service);
}

static void drained(void *context, int result)
{
    struct guest *guest = context;
    struct error error;
    guest->is_draining = false;
    guest->drains_ended = guest->drains_begun;
    guest->drain_result = result;
    if (guest->drain_is_last && guest->goal != GOAL_SERVE && result != -ECANCELED) {
        /* A removal keeps trying, unless what is left can never be written. */
        guest->has_last_drain = result == 0 || result == -EBADMSG || guest->goal != GOAL_REMOVE;
        guest->failure = result < 0 ? guest->failure : 0;
        guest_describe_drain(guest, &error);
        if (result < 0)
            fail(guest, result, error.text);
    }
    /* At once, before a write that was still queued could make a block dirty again. */
    guest_advance(guest);
    service_wake(guest->service);
}

void guest_describe_drain(const struct guest *guest, struct error *error)
{
    struct short_text left = size_text(guest_dirty_bytes(guest));
    if (guest->drain_result == -EBADMSG)
        error_set(error, 0,
                  "%s of dirty data cannot be read from the cache; 'nbdcachectl status' lists it. "
                  "Overwrite it, or stop the daemon and run 'nbdcachectl recover --discard %s'",
                  left.text, guest->config.name);
    else
        error_set(error, 0, "cannot write back to %s: %s; %s of dirty data stays in the cache",
                  guest->config.backing, strerror(-guest->drain_result), left.text);
}

static void begin_drain(struct guest *guest)
{
    guest->is_draining = true;
    guest->drain_is_last = guest->goal != GOAL_SERVE;
    guest->drains_begun = guest->drains_wanted;
    client_drain(guest->binding.client, drained, guest);
}

static void advance_attached(struct guest *guest, bool may_retry)
{
    if (guest->goal != GOAL_SERVE || guest->is_stale)
        sockets_close(guest);
    else if (guest->is_planned && !sockets_are_open(guest) && may_retry)
        start_listening(guest);

    if (guest->goal == GOAL_STOP_DIRTY || guest->is_stale ||
        (guest->goal != GOAL_SERVE && guest->has_last_drain && !guest->is_draining)) {
        guest->stage = GUEST_CLOSING;
        binding_close(&guest->binding, closed, guest);
    } else if (!guest->is_draining && (guest->drains_wanted > guest->drains_begun ||
                                       (guest->goal != GOAL_SERVE && may_retry))) {
        begin_drain(guest);
    }
}

static void forgotten(void *context, int result)
{
    struct guest *guest = context;
    (void)result;
    guest->stage = GUEST_CLOSED;
    guest->is_forgotten = true;
    service_wake(guest->service);
}

/* A client that was renamed has to drain under its old name first. */
static bool disk_is_being_left(const struct guest *guest)
{
    LIST_FOR_EACH (node, &guest->service->guests) {
        const struct guest *other = guest_of(node);
        if (other->goal == GOAL_REMOVE && other->stage != GUEST_CLOSED && !other->failure &&
            strcmp(other->config.backing, guest->config.backing) == 0)
            return true;
    }
    return false;
}

static void advance_closed(struct guest *guest, bool may_retry)
{
    if (guest->goal == GOAL_SERVE && may_retry && !disk_is_being_left(guest)) {
        guest->stage = GUEST_OPENING;
        guest->is_forgotten = false;
        guest->binding.config = guest->config;
        binding_open(&guest->binding, opened, guest);
    } else if (guest->goal == GOAL_REMOVE && !guest->is_forgotten && remembered(guest) &&
               guest_dirty_bytes(guest) == 0) {
        guest->stage = GUEST_FORGETTING;
        client_forget(remembered(guest), forgotten, guest);
    } else if (guest->goal == GOAL_REMOVE) {
        if (guest_dirty_bytes(guest))
            log_error(
                "client %s is not in the config, but the cache holds %s of its dirty data; list it "
                "again, or stop the daemon and run 'nbdcachectl recover'",
                guest->config.name, size_text(guest_dirty_bytes(guest)).text);
        else
            log_info("client %s is removed", guest->config.name);
        guest->service->orphans_made += guest_dirty_bytes(guest) > 0;
        guest->stage = GUEST_GONE;
    }
}

void guest_advance(struct guest *guest)
{
    bool may_retry = monotonic_ns() >= guest->retry_ns;
    if (guest->stage == GUEST_CLOSED)
        advance_closed(guest, may_retry);
    else if (guest->stage == GUEST_ATTACHED)
        advance_attached(guest, may_retry);
}

void guest_set_goal(struct guest *guest, enum guest_goal goal)
{
    guest->goal = goal;
    guest->retry_ns = 0;
    guest->failure = 0;
    service_wake(guest->service);
}
