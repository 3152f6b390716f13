/*
 * `recover` writes dirty data back, or drops one client's on request. If a daemon runs on the
 * cache, that daemon is asked to do it, for the clients that it cannot serve.
 */
#include "verbs/verbs.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "access/daemon_call.h"
#include "access/drain_progress.h"
#include "access/find_config.h"
#include "access/offline.h"
#include "cli/output.h"
#include "common/log.h"
#include "common/progress.h"
#include "control/describe_recovery.h"

struct recovering {
    const struct arguments *arguments;
    json_t *outcomes;
    struct error error;
    int result;
};

static bool has_option(const struct recovering *run, enum option_id option)
{
    return run->arguments->options[option] != NULL;
}

/* Takes the outcome over. A disk that cannot be opened is no failure if nothing is owed to it. */
static void report_client(struct recovering *run, json_t *outcome)
{
    const char *failure = json_text_at(outcome, "error");
    if (json_object_get(outcome, "summary") && !has_option(run, OPTION_JSON))
        puts(json_text_at(outcome, "summary"));
    json_object_del(outcome, "summary");
    if (failure[0] && has_option(run, OPTION_DISCARD))
        run->result = error_set(&run->error, -EIO, "%s", failure);
    else if (failure[0])
        log_error("client %s: %s", json_text_at(outcome, "name"), failure);
    if (failure[0] && json_count_at(outcome, "dirty_bytes"))
        run->result = error_set(&run->error, -EIO, "dirty data is left in the cache");
    json_array_append_new(run->outcomes, outcome);
}

static void work_offline(struct recovering *run, struct offline *offline, const char *name)
{
    struct recovery recovery = {.binding = {.cache = &offline->cache,
                                            .force = has_option(run, OPTION_FORCE),
                                            .is_moved = has_option(run, OPTION_MOVED)},
                                .discards = has_option(run, OPTION_DISCARD)};
    struct client_config *chosen = &recovery.binding.config;
    recovery_choose_disk(&recovery, offline->config, name,
                         config_find_client(offline->config, name));
    /* A disk that is no client's is named by its path. Only its mark changes, so it may be qcow2.
     */
    if (!chosen->backing[0] && recovery.discards && strchr(name, '/')) {
        snprintf(chosen->backing, sizeof(chosen->backing), "%s", name);
        chosen->format = DISK_FORMAT_RAW;
    }
    if (!chosen->backing[0]) {
        run->result = error_set(&run->error, -ENOENT,
                                "neither the cache nor the config has a disk for client \"%.80s\"; "
                                "give its name, or to --discard its disk's path",
                                name);
        return;
    }
    struct progress progress = progress_begin(chosen->name);
    recovery_begin(&recovery, NULL);
    while (!recovery.is_over) {
        offline->real.loop.turn(&offline->real.loop);
        if (!recovery.discards && recovery.dirty_bytes_before)
            progress_show(&progress, recovery.dirty_bytes_before - recovery_dirty_bytes(&recovery),
                          recovery.dirty_bytes_before);
    }
    progress_end(&progress);
    json_t *outcome = describe_recovery(&recovery);
    json_put_text(outcome, "name", name);
    report_client(run, outcome);
}

static void write_back_offline(struct recovering *run, struct offline *offline)
{
    const struct engine *engine = offline->cache.engine;
    const char *only = first_word(run->arguments);
    if (only && !engine_find_client(engine, only))
        run->result =
            error_set(&run->error, -ENOENT,
                      "the cache has no client \"%.80s\"; 'nbdcachectl check' lists them", only);
    for (struct client *client = NULL; (client = engine_next_client(engine, client));)
        if (recovery_is_needed(client) && (!only || strcmp(only, client_record(client)->name) == 0))
            work_offline(run, offline, client_record(client)->name);
}

static void recover_offline(struct recovering *run)
{
    struct offline offline;
    struct error error;
    run->result = offline_begin(&offline, run->arguments, 0, &run->error);
    if (has_option(run, OPTION_DISCARD) && (run->result == 0 || run->result == -ENOENT)) {
        /* A cache that could not be opened has forgotten these. */
        offline.cache.real = &offline.real;
        offline.cache.config = offline.config;
        run->result = 0;
        work_offline(run, &offline, first_word(run->arguments));
    } else if (run->result == 0) {
        write_back_offline(run, &offline);
    }
    if (offline.cache.engine && cache_close(&offline.cache, &error) < 0)
        run->result = error_set(&run->error, -EIO, "%s", error.text);
    offline_end(&offline);
}

static bool lead_to_one_file(const char *path, const char *other_path)
{
    struct stat one, other;
    return stat(path, &one) == 0 && stat(other_path, &other) == 0 && one.st_dev == other.st_dev &&
           one.st_ino == other.st_ino;
}

/* The config of a copy may name the run_dir of the original's daemon. */
static bool serves_cache(const json_t *status, const struct config *config)
{
    size_t index;
    json_t *device;
    json_array_foreach (json_object_get(json_object_get(status, "cache"), "devices"), index, device)
        for (unsigned i = 0; i < config->device_count; i++)
            if (lead_to_one_file(json_text_at(device, "path"), config->devices[i].path))
                return true;
    return false;
}

static void ask_daemon(struct recovering *run, const char *name)
{
    struct daemon_call call = {.request = {.verb = CONTROL_RECOVER,
                                           .force = has_option(run, OPTION_FORCE),
                                           .discard = has_option(run, OPTION_DISCARD),
                                           .moved = has_option(run, OPTION_MOVED)},
                               .client = name};
    struct error error;
    int result = call_with_drain_progress(run->arguments, &call, name, &error);
    json_t *outcome = json_object_get(call.result, "client");
    if (result < 0)
        run->result = error_set(&run->error, result, "%s", error.text);
    else if (outcome)
        report_client(run, json_incref(outcome));
    json_decref(call.result);
}

/* The daemon would write to the disk of the config that it read last. */
static bool daemon_agrees(struct recovering *run, const json_t *client, const struct config *config)
{
    const char *name = json_text_at(client, "name"), *backing = json_text_at(client, "backing");
    const struct client_config *listed = config ? config_find_client(config, name) : NULL;
    if (!listed || strcmp(listed->backing, backing) == 0 ||
        lead_to_one_file(listed->backing, backing))
        return true;
    run->result = error_set(&run->error, -ESTALE,
                            "the config gives client %s the disk %s, but the running daemon has "
                            "%s; run 'nbdcachectl reload' first, with no guest connected to it",
                            name, listed->backing, backing);
    return false;
}

static bool is_stranded(const json_t *client)
{
    return json_count_at(client, "dirty_bytes") &&
           (json_says(client, "state", "failed") || json_says(client, "state", "orphaned"));
}

/* False if the daemon has no client for it to do. */
static bool recover_online(struct recovering *run, const json_t *status,
                           const struct config *config)
{
    const char *only = first_word(run->arguments);
    bool has_found = false;
    size_t index;
    json_t *client;
    json_array_foreach (json_object_get(status, "clients"), index, client) {
        if (only ? !json_says(client, "name", only) : !is_stranded(client))
            continue;
        has_found = true;
        if (daemon_agrees(run, client, config))
            ask_daemon(run, json_text_at(client, "name"));
    }
    if (only && !has_found)
        run->result = error_set(&run->error, -ENOENT,
                                "the cache is in use by a daemon that has no client \"%.80s\"; "
                                "'nbdcachectl status' lists them",
                                only);
    return has_found || only;
}

/* The daemon has no part in a disk that is no client's. A client's own disk is named by that. */
static void accept_stranger(struct recovering *run, const json_t *status)
{
    const char *path = first_word(run->arguments);
    struct offline offline;
    size_t index;
    json_t *client;
    json_array_foreach (json_object_get(status, "clients"), index, client) {
        const char *backing = json_text_at(client, "backing");
        if (strcmp(backing, path) == 0 || lead_to_one_file(backing, path)) {
            run->result = error_set(&run->error, -EINVAL,
                                    "%s is the disk of the client %s; give that name instead", path,
                                    json_text_at(client, "name"));
            return;
        }
    }
    run->result = offline_begin_without_cache(&offline, run->arguments, &run->error);
    if (run->result == 0)
        work_offline(run, &offline, path);
    offline_end(&offline);
}

static void recover(struct recovering *run)
{
    struct daemon_call call = {.request.verb = CONTROL_STATUS};
    struct error error;
    struct config *config = find_config(run->arguments, &error);
    bool is_running = (config || !error.text[0]) &&
                      call_daemon(run->arguments, &call, &error) == 0 &&
                      (!config || serves_cache(call.result, config));
    if (is_running && has_option(run, OPTION_DISCARD) && strchr(first_word(run->arguments), '/'))
        accept_stranger(run, call.result);
    else if (!is_running || !recover_online(run, call.result, config))
        recover_offline(run);
    json_decref(call.result);
    config_free(config);
}

int run_recover(const struct arguments *arguments)
{
    struct recovering run = {.arguments = arguments};
    bool discards = has_option(&run, OPTION_DISCARD), forces = has_option(&run, OPTION_FORCE);
    if ((discards || forces) && arguments->word_count == 0)
        return report_misuse(arguments, "--%s needs the name of a client",
                             discards ? "discard" : "force");
    if (has_option(&run, OPTION_MOVED) && (discards || forces))
        return report_misuse(arguments, "give either --moved or --%s",
                             discards ? "discard" : "force");
    run.outcomes = json_array();
    recover(&run);
    if (run.result == 0 && json_array_size(run.outcomes) == 0 && !has_option(&run, OPTION_JSON))
        puts("there is no dirty data to write back");
    json_t *report = json_pack("{s:b, s:o}", "ok", run.result == 0, "clients", run.outcomes);
    if (has_option(&run, OPTION_JSON))
        print_json(report);
    json_decref(report);
    return run.result < 0 ? report_failure(arguments, run.error.text) : EXIT_SUCCESS;
}
