/*
 * One client's way up (open, plan, listen) and down (stop listening, drain, close, forget). In
 * between, hold.c decides when its disk is open.
 */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/log.h"
#include "common/units.h"
#include "disk/recovery.h"
#include "service/service.h"

static void fault_changed(struct binding *binding)
{
    service_wake(CONTAINER_OF(binding, struct guest, binding)->service);
}

struct guest *guest_add(struct service *service, const struct client_config *config)
{
    struct guest *guest = must_calloc(1, sizeof(*guest));
    guest->service = service;
    guest->config = *config;
    guest->goal = service->is_stopping ? GOAL_STOP : GOAL_SERVE;
    guest->binding.cache = &service->cache;
    guest->binding.on_change = fault_changed;
    struct engine_status cache;
    engine_status(service->cache.engine, &cache);
    frontend_init(&guest->frontend, &(struct frontend_params){service->frontend_driver,
                                                              service->boot_config->run_dir,
                                                              &guest->config,
                                                              {&service->real, cache.block_bytes,
                                                               hold_note_connections}});
    guest->is_recovering = recoveries_include(service, config->name);
    recall_lost_writes(engine_find_client(service->cache.engine, config->name));
    list_append(&service->guests, &guest->link);
    service_wake(service);
    return guest;
}

void guest_add_unlisted(struct service *service, const char *name)
{
    struct client_config config = client_config_default(service->config);
    snprintf(config.name, sizeof(config.name), "%s", name);
    guest_set_goal(guest_add(service, &config), GOAL_REMOVE);
}

static struct client *remembered(const struct guest *guest)
{
    return engine_find_client(guest->service->cache.engine, guest->config.name);
}

uint64_t guest_dirty_bytes(const struct guest *guest)
{
    return client_dirty_bytes(guest->client ?: remembered(guest));
}

bool guest_describe_loss(const struct guest *guest, struct error *error)
{
    return describe_lost_writes(guest->client ?: remembered(guest), error);
}

bool guest_is_online(const struct guest *guest)
{
    return frontend_is_online(&guest->frontend);
}

/* The config names another disk than the one that was opened last. */
static bool is_stale(const struct guest *guest)
{
    return strcmp(guest->binding.config.backing, guest->config.backing) != 0 ||
           guest->binding.config.read_only != guest->config.read_only;
}

bool guest_is_leaving(const struct guest *guest)
{
    return guest->goal != GOAL_SERVE || is_stale(guest);
}

bool guest_is_expected(const struct guest *guest)
{
    bool is_missing = guest->failure == -ENOENT || guest->failure == -ENXIO ||
                      guest->failure == -ENODEV || guest->failure == -ENOMEDIUM ||
                      guest->failure == -ENOTCONN;
    return !frontend_is_online(&guest->frontend) && !guest_is_leaving(guest) &&
           !guest->is_recovering &&
           (!guest->failure || (is_missing && monotonic_ns() < guest->service->wait_until_ns));
}

bool guest_is_settled(const struct guest *guest)
{
    return guest->failure || (!guest_is_leaving(guest) && frontend_is_complete(&guest->frontend) &&
                              !guest->hold.wants_check &&
                              (guest->stage == GUEST_ATTACHED || guest_dirty_bytes(guest) == 0));
}

const char *guest_fault(const struct guest *guest)
{
    return guest->stage == GUEST_ATTACHED ? binding_fault(&guest->binding) : NULL;
}

bool guest_has_drain(const struct guest *guest)
{
    return guest->is_draining || guest->drains_wanted > guest->drains_begun;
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

static void join_planner(struct guest *guest)
{
    guest->client = guest->binding.client;
    guest->serial = ++guest->service->next_serial;
    guest->is_planned = false;
    epochs_replan(guest->service);
}

static void leave_planner(struct guest *guest)
{
    if (!guest->client)
        return;
    client_set_plan(guest->client, &CLIENT_DEFAULT_PLAN);
    guest->client = NULL;
    epochs_replan(guest->service);
}

/* A released disk that is refused has not failed the guest, as long as nothing is owed to it. */
static void opened(void *context, int result)
{
    struct guest *guest = context;
    guest->stage = result < 0 ? GUEST_CLOSED : GUEST_ATTACHED;
    if (result == 0) {
        client_set_read_only(guest->binding.client, guest->binding.config.read_only);
        guest->has_last_drain = false;
        guest->failure = 0;
        guest->retry_ns = 0;
        if (!guest->client)
            join_planner(guest);
    } else if (!is_stale(guest) && (!guest->client || guest_dirty_bytes(guest))) {
        fail(guest, result, guest->binding.error.text);
    }
    hold_note_opened(guest, result);
    service_wake(guest->service);
}

static void start_listening(struct guest *guest)
{
    struct error error;
    int result = frontend_serve(&guest->frontend, guest->client, &error);
    guest->has_last_drain = false;
    if (result < 0)
        fail(guest, result, error.text);
    else
        guest->failure = 0;
}

static void closed(void *context, int result)
{
    struct guest *guest = context;
    guest->stage = GUEST_CLOSED;
    if (guest->goal != GOAL_SERVE && result < 0 && !guest->failure)
        fail(guest, result, guest->binding.error.text);
    hold_note_closed(guest, result);
    service_wake(guest->service);
}

void guest_close(struct guest *guest)
{
    guest->stage = GUEST_CLOSING;
    guest->drains_wanted = guest->drains_begun;
    binding_close(&guest->binding, closed, guest);
}

/* A removal keeps trying, unless what is left can never be written. */
static void note_last_drain(struct guest *guest, int result)
{
    struct error error;
    guest->has_last_drain =
        result == 0 || result == -EBADMSG || guest->goal != GOAL_REMOVE || guest_fault(guest);
    guest->failure = result < 0 ? guest->failure : 0;
    guest_describe_drain(guest, &error);
    if (result < 0 && guest->goal != GOAL_SERVE)
        fail(guest, result, error.text);
}

static void drained(void *context, int result)
{
    struct guest *guest = context;
    guest->is_draining = false;
    guest->drains_ended = guest->drains_begun;
    guest->drain_result = result;
    if (guest->drain_is_last && guest_is_leaving(guest) && result != -ECANCELED)
        note_last_drain(guest, result);
    else
        hold_note_drained(guest, result);
    /* At once, before a write that was still queued could make a block dirty again. */
    if (guest->stage == GUEST_ATTACHED)
        guest_advance(guest);
    service_wake(guest->service);
}

void guest_describe_drain(const struct guest *guest, struct error *error)
{
    describe_failed_drain(&guest->binding, guest->drain_result, error);
}

void guest_begin_drain(struct guest *guest)
{
    guest->is_draining = true;
    guest->drain_is_last = guest_is_leaving(guest);
    guest->drains_begun = guest->drains_wanted;
    hold_note_drain_begun(guest);
    client_drain(guest->client, drained, guest);
}

static void advance_leaving(struct guest *guest, bool may_retry)
{
    if (guest->goal == GOAL_STOP_DIRTY || guest->is_recovering ||
        (guest->has_last_drain && !guest->is_draining))
        guest_close(guest);
    else if (!guest->is_draining && (guest_has_drain(guest) || may_retry))
        guest_begin_drain(guest);
}

static void advance_attached(struct guest *guest, bool may_retry)
{
    if (guest->is_busy)
        return;
    guest->binding.config.exclusive = guest->config.exclusive;
    binding_set_write_policy(&guest->binding, guest->config.settings.write_policy);
    if (guest_is_leaving(guest) || guest->is_recovering) {
        if (!guest->freeze)
            advance_leaving(guest, may_retry);
        return;
    }
    if (!guest->is_draining && guest_has_drain(guest) && !freeze_forbids_drain(guest))
        guest_begin_drain(guest);
    hold_advance_open(guest);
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

static void advance_removal(struct guest *guest)
{
    uint64_t dirty_bytes = guest_dirty_bytes(guest);
    if (!guest->is_forgotten && remembered(guest) && dirty_bytes == 0) {
        guest->stage = GUEST_FORGETTING;
        client_forget(remembered(guest), forgotten, guest);
        return;
    }
    if (dirty_bytes)
        log_error("client %s is not in the config, but the cache holds %s of its dirty data; list "
                  "it again, or run 'nbdcachectl recover %s'",
                  guest->config.name, size_text(dirty_bytes).text, guest->config.name);
    else
        log_info("client %s is removed", guest->config.name);
    guest->service->orphans_made += dirty_bytes > 0;
    guest->stage = GUEST_GONE;
}

static void advance_closed(struct guest *guest)
{
    if (guest_is_leaving(guest) || guest->is_recovering) {
        if (guest->freeze)
            return;
        leave_planner(guest);
    }
    if (guest->is_recovering)
        return;
    guest->binding.config = guest->config;
    if (guest->goal == GOAL_REMOVE) {
        advance_removal(guest);
    } else if (guest->goal == GOAL_SERVE && hold_advance_closed(guest) &&
               !disk_is_being_left(guest)) {
        guest->stage = GUEST_OPENING;
        guest->is_forgotten = false;
        binding_open(&guest->binding, opened, guest);
    }
}

void guest_advance(struct guest *guest)
{
    bool may_retry = monotonic_ns() >= guest->retry_ns;
    guest->hold.due_ns = 0;
    if (guest_is_leaving(guest) || guest->is_recovering) {
        frontend_close(&guest->frontend);
        hold_note_withdrawn(guest);
    } else if (guest->client && guest->is_planned && !frontend_is_complete(&guest->frontend) &&
               may_retry) {
        start_listening(guest);
    } else if (!frontend_is_online(&guest->frontend) && !guest_is_expected(guest)) {
        frontend_close(&guest->frontend);
    }
    if (guest->stage == GUEST_CLOSED)
        advance_closed(guest);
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
