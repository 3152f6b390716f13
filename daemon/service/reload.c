#include "service/reload.h"

#include <stdio.h>
#include <string.h>

#include "common/json.h"
#include "common/log.h"
#include "config/changes.h"
#include "service/guests.h"
#include "service/service.h"
#include "service/status.h"

#define NEED_A_RESTART "need a stop and a start, as by 'systemctl restart': "

static void name_unapplied(struct reload *reload, const char *owner, const char *key)
{
    bool has_list = strstr(reload->real.error.text, NEED_A_RESTART);
    error_append(&reload->real.error, has_list ? ", " : "; ", "%s%s%s%s",
                 has_list ? "" : "the rest of the config was applied, but these " NEED_A_RESTART,
                 key, owner ? " of client " : "", owner ?: "");
}

static void compare_fixed(struct reload *reload, const struct runtime *runtime,
                          const struct config *new)
{
    const struct config *old = runtime->boot_config;
    struct engine_status cache;
    engine_status(runtime->cache.engine, &cache);
    bool run_dir_moved = strcmp(old->run_dir, new->run_dir) != 0;
    if (run_dir_moved)
        name_unapplied(reload, NULL, "run_dir");
    if (strcmp(old->state_dir, new->state_dir) != 0)
        name_unapplied(reload, NULL, "state_dir");
    /* A start with dirty data has kept the cache's block size, whatever its config said. */
    if (old->block_bytes != new->block_bytes && cache.block_bytes != new->block_bytes)
        name_unapplied(reload, NULL, "cache.block_size");
    if (old->use_uring != new->use_uring)
        name_unapplied(reload, NULL, "cache.io");
    if (old->use_direct != new->use_direct)
        name_unapplied(reload, NULL, "cache.direct");
}

static const char *fixed_key_that_differs(const struct client_config *open,
                                          const struct client_config *wanted)
{
    if (strcmp(open->backing, wanted->backing) != 0)
        return "backing";
    if (is_qcow2(open) != is_qcow2(wanted))
        return "format";
    if (open->read_only != wanted->read_only)
        return "read_only";
    return open->timeout_ns != wanted->timeout_ns ? "timeout" : NULL;
}

/* A guest that is connected must never find another disk under it. */
static void keep_disk(struct reload *reload, struct export *export)
{
    const struct client_config *open = &export->disk.binding.config;
    struct client_config wanted = export->config;
    const char *key = fixed_key_that_differs(open, &wanted);
    if (key)
        name_unapplied(reload, wanted.name, key);
    memcpy(wanted.backing, open->backing, sizeof(open->backing));
    wanted.format = open->format;
    wanted.read_only = open->read_only;
    export_set_config(export, &wanted);
}

/* The frontend changes only while no guest uses it. The export then opens its sockets anew. */
static void change_frontend(struct reload *reload, struct export *export, bool was_direct)
{
    struct frontend *frontend = &export->frontend;
    struct client_config kept = export->config;
    if (kept.is_direct == was_direct)
        return;
    if (frontend->connections.admitted_count || frontend->connections.waiting_count ||
        frontend->connections.returning_count || export->freeze) {
        error_append(&reload->real.error, "; ",
                     "client %s is in use, so it keeps its frontend until a reload finds it unused",
                     kept.name);
        kept.is_direct = was_direct;
        export_set_config(export, &kept);
        return;
    }
    frontend_close(frontend);
    frontend->params.driver = runtime_driver_for(export->runtime, &kept);
}

static void update_export(struct reload *reload, struct export *export,
                          const struct client_config *wanted)
{
    struct error error;
    bool was_direct = export->config.is_direct;
    export_set_config(export, wanted);
    change_frontend(reload, export, was_direct);
    export_set_goal(export, GOAL_SERVE);
    if (export_has_guests(export) || export->freeze)
        keep_disk(reload, export);
    else if (export->disk.stage == STAGE_ATTACHED && !export_is_leaving(export) &&
             export->disk.binding.config.timeout_ns != wanted->timeout_ns)
        name_unapplied(reload, wanted->name, "timeout");
    else if ((export_is_online(export) || export_awaits_demand(export)) &&
             export->disk.stage == STAGE_CLOSED && export->hold.trouble.text[0])
        hold_ask_for_disk(export);
    growth_notice(export);
    if (frontend_follow_config(&export->frontend, &error) < 0)
        log_error("client %s: %s", wanted->name, error.text);
}

static void add_export(struct service *service, const struct client_config *config)
{
    export_set_recovering(exports_add(&service->exports, config),
                          recoveries_include(&service->recoveries, config->name));
}

static void apply(struct service *service, struct config *config)
{
    struct reload *reload = &service->reload;
    struct error error;
    bool epoch_changed = config->policy.epoch_ns != service->runtime.config->policy.epoch_ns;
    compare_fixed(reload, &service->runtime, config);
    LIST_FOR_EACH (node, &service->exports.list) {
        const struct client_config *wanted =
            config_find_client(config, export_of(node)->config.name);
        if (wanted)
            update_export(reload, export_of(node), wanted);
        else
            export_set_goal(export_of(node), GOAL_REMOVE);
    }
    for (size_t i = 0; i < config->client_count; i++)
        if (!exports_find(&service->exports, config->clients[i].name))
            add_export(service, &config->clients[i]);
    runtime_set_config(&service->runtime, config);
    if (status_publish(service, &error) < 0)
        error_append(&reload->real.error, "; ", "%s", error.text);
    devices_follow_config(&service->devices);
    engine_configure(service->runtime.cache.engine, &config->engine);
    if (epoch_changed)
        epochs_restart_timer(&service->epochs);
    epochs_replan(&service->epochs);
}

static void load(struct job *job)
{
    struct service *service = CONTAINER_OF(job, struct service, reload.job);
    const char *path = service->runtime.boot_config->path;
    service->reload.loaded = path ? config_load(path, &service->reload.load_error) : NULL;
    if (!path)
        error_set(&service->reload.load_error, 0, "this daemon was started without a config file");
}

/* Adds a sentence for each setting that the config may change, but the running daemon will not. */
static void note_kept(const struct service *service, const struct config *config, json_t *changes)
{
    struct reload probe = {0};
    compare_fixed(&probe, &service->runtime, config);
    LIST_FOR_EACH (node, &service->exports.list) {
        const struct export *export = export_of(node);
        const struct client_config *wanted = config_find_client(config, export->config.name);
        if (!wanted || !(export_has_guests(export) || export->freeze))
            continue;
        const char *key = fixed_key_that_differs(&export->disk.binding.config, wanted);
        if (key)
            name_unapplied(&probe, wanted->name, key);
        if (wanted->is_direct != export->config.is_direct)
            name_unapplied(&probe, wanted->name, "frontend");
    }
    const char *list = strstr(probe.real.error.text, NEED_A_RESTART);
    if (!list)
        return;
    char *sentence =
        must_format("These settings are in use, and keep their old values for now: %s.",
                    list + strlen(NEED_A_RESTART));
    json_array_append_new(changes, json_text(sentence));
    free(sentence);
}

/* It must come before the config is applied. */
static json_t *describe_effects(const struct service *service, const struct config *config,
                                bool is_done)
{
    json_t *changes = config_describe_changes(service->runtime.config, config, is_done);
    note_kept(service, config, changes);
    return json_pack("{s:o, s:o}", "changes", changes, "guests",
                     guests_describe(&service->exports, config));
}

static void log_outcome(const struct service *service)
{
    const struct reload_outcome *outcome = &service->reload.real;
    json_t *guest;
    size_t index;
    json_array_foreach (json_object_get(outcome->effects, "guests"), index, guest)
        log_warning("The reload takes client %s from its guest (%s).",
                    json_text_at(guest, "client"), json_text_at(guest, "origin"));
    if (outcome->error.text[0])
        log_error("reload: %s", outcome->error.text);
    else
        log_info("reloaded %s", service->runtime.config->path);
}

static void loaded(struct job *job)
{
    struct service *service = CONTAINER_OF(job, struct service, reload.job);
    struct reload *reload = &service->reload;
    struct reload_outcome *outcome = reload->current;
    bool is_real = outcome == &reload->real;
    workers_free(reload->thread);
    reload->thread = NULL;
    outcome->ended = outcome->begun;
    outcome->error.text[0] = '\0';
    if (is_real)
        exports_reset_orphans(&service->exports);
    if (reload->loaded && !runtime_has_frontends_for(&service->runtime, reload->loaded)) {
        error_set(&reload->load_error, 0,
                  "a client needs nbdkit, which was missing when the daemon started; install it, "
                  "and restart the daemon");
        config_free(reload->loaded);
        reload->loaded = NULL;
    }
    outcome->was_refused = !reload->loaded || service->runtime.is_stopping;
    json_decref(outcome->effects);
    outcome->effects =
        outcome->was_refused ? NULL : describe_effects(service, reload->loaded, is_real);
    if (outcome->was_refused)
        error_set(&outcome->error, 0, "%s; nothing was changed",
                  reload->loaded ? "the daemon is stopping" : reload->load_error.text);
    if (is_real && !outcome->was_refused)
        apply(service, reload->loaded);
    else
        config_free(reload->loaded);
    if (is_real)
        log_outcome(service);
    runtime_wake(&service->runtime);
}

uint64_t reload_ask(struct reload *reload)
{
    return ++reload->real.wanted;
}

uint64_t reload_ask_for_preview(struct reload *reload)
{
    return ++reload->preview.wanted;
}

void reload_destroy(struct reload *reload)
{
    json_decref(reload->real.effects);
    json_decref(reload->preview.effects);
}

void reload_advance(struct service *service)
{
    struct reload *reload = &service->reload;
    struct reload_outcome *next =
        reload->real.begun != reload->real.wanted ? &reload->real : &reload->preview;
    if (reload->thread || next->begun == next->wanted ||
        service->amendment.step != AMENDMENT_NONE || restart_holds_service(&service->restart))
        return;
    next->begun = next->wanted;
    reload->current = next;
    reload->thread = workers_new(&service->runtime.real, 1);
    reload->job = (struct job){.run = load, .done = loaded};
    workers_submit(reload->thread, &reload->job);
}
