/* Reads the config again, off the loop, and applies all of it that can change while running. */
#include <stdio.h>
#include <string.h>

#include "common/log.h"
#include "service/service.h"

static void name_unapplied(struct reload *reload, const char *owner, const char *key)
{
    error_append(&reload->error, ", ", "%s%s%s%s",
                 reload->error.text[0]
                     ? ""
                     : "the rest of the config was applied, but these need a restart: ",
                 key, owner ? " of client " : "", owner ?: "");
}

static void compare_fixed(struct reload *reload, const struct config *old, const struct config *new)
{
    bool run_dir_moved = strcmp(old->run_dir, new->run_dir) != 0;
    if (run_dir_moved)
        name_unapplied(reload, NULL, "run_dir");
    if (strcmp(old->state_dir, new->state_dir) != 0)
        name_unapplied(reload, NULL, "state_dir");
    if (old->block_bytes != new->block_bytes)
        name_unapplied(reload, NULL, "cache.block_size");
    if (old->use_uring != new->use_uring)
        name_unapplied(reload, NULL, "cache.io");
    if (old->use_direct != new->use_direct)
        name_unapplied(reload, NULL, "cache.direct");
}

/* A guest that is connected must never find another disk under it. */
static void keep_disk(struct reload *reload, struct guest *guest)
{
    const struct client_config *open = &guest->binding.config;
    struct client_config *wanted = &guest->config;
    if (strcmp(open->backing, wanted->backing) != 0)
        name_unapplied(reload, wanted->name, "backing");
    else if (open->read_only != wanted->read_only)
        name_unapplied(reload, wanted->name, "read_only");
    else if (open->timeout_ns != wanted->timeout_ns)
        name_unapplied(reload, wanted->name, "timeout");
    memcpy(wanted->backing, open->backing, sizeof(open->backing));
    wanted->read_only = open->read_only;
}

static void update_guest(struct reload *reload, struct guest *guest,
                         const struct client_config *wanted)
{
    struct error error;
    guest->config = *wanted;
    guest_set_goal(guest, GOAL_SERVE);
    if (guest->frontend.connections.admitted_count || guest->freeze)
        keep_disk(reload, guest);
    else if (guest->stage == GUEST_ATTACHED && !guest_is_leaving(guest) &&
             guest->binding.config.timeout_ns != wanted->timeout_ns)
        name_unapplied(reload, wanted->name, "timeout");
    else if (guest_is_online(guest) && guest->stage == GUEST_CLOSED && guest->hold.trouble.text[0])
        hold_ask_for_disk(guest);
    if (frontend_follow_config(&guest->frontend, &error) < 0)
        log_error("client %s: %s", wanted->name, error.text);
}

static void apply(struct service *service, struct config *config)
{
    struct reload *reload = &service->reload;
    struct error error;
    bool epoch_changed = config->policy.epoch_ns != service->config->policy.epoch_ns;
    compare_fixed(reload, service->boot_config, config);
    LIST_FOR_EACH (node, &service->guests) {
        const struct client_config *wanted =
            config_find_client(config, guest_of(node)->config.name);
        if (wanted)
            update_guest(reload, guest_of(node), wanted);
        else
            guest_set_goal(guest_of(node), GOAL_REMOVE);
    }
    for (size_t i = 0; i < config->client_count; i++)
        if (!service_find_guest(service, config->clients[i].name))
            guest_add(service, &config->clients[i]);
    if (service->config != service->boot_config)
        config_free(service->config);
    service->config = config;
    if (status_publish(service, &error) < 0)
        error_append(&reload->error, "; ", "%s", error.text);
    service->devices.are_due = true;
    engine_configure(service->cache.engine, &config->engine);
    if (epoch_changed)
        epochs_restart_timer(service);
    epochs_replan(service);
}

static void load(struct job *job)
{
    struct service *service = CONTAINER_OF(job, struct service, reload.job);
    const char *path = service->boot_config->path;
    service->reload.loaded = path ? config_load(path, &service->reload.load_error) : NULL;
    if (!path)
        error_set(&service->reload.load_error, 0, "this daemon was started without a config file");
}

static void loaded(struct job *job)
{
    struct service *service = CONTAINER_OF(job, struct service, reload.job);
    struct reload *reload = &service->reload;
    workers_free(reload->thread);
    reload->thread = NULL;
    reload->ended = reload->begun;
    service->orphans_made = 0;
    reload->error.text[0] = '\0';
    reload->was_refused = !reload->loaded || service->is_stopping;
    if (reload->was_refused) {
        error_set(&reload->error, 0, "%s; nothing was changed",
                  reload->loaded ? "the daemon is stopping" : reload->load_error.text);
        config_free(reload->loaded);
    } else {
        apply(service, reload->loaded);
    }
    if (reload->error.text[0])
        log_error("reload: %s", reload->error.text);
    else
        log_info("reloaded %s", service->config->path);
    service_wake(service);
}

void reload_advance(struct service *service)
{
    struct reload *reload = &service->reload;
    if (reload->thread || reload->begun == reload->wanted)
        return;
    reload->begun = reload->wanted;
    reload->thread = workers_new(&service->real, 1);
    reload->job = (struct job){.run = load, .done = loaded};
    workers_submit(reload->thread, &reload->job);
}
