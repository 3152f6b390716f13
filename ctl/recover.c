/* `recover`: writes a stopped cache's dirty data back, or drops one client's on request. */
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "common/log.h"
#include "common/outcome.h"
#include "common/progress.h"
#include "common/units.h"
#include "offline.h"

static int await(struct offline *offline, struct outcome *pending)
{
    while (!pending->done)
        offline->real.loop.turn(&offline->real.loop);
    pending->done = false;
    return pending->result;
}

/* The config's disk, which may have moved; or else the one that the cache remembers. */
static struct client_config config_for(const struct offline *offline, const char *name,
                                       const struct client *client, bool remembered)
{
    const struct client_config *listed = config_find_client(offline->config, name);
    struct client_config config = listed ? *listed : client_config_default(offline->config);
    snprintf(config.name, sizeof(config.name), "%s", name);
    if (client && (remembered || !config.backing[0]))
        memcpy(config.backing, client_record(client)->locator, sizeof(config.backing));
    config.read_only = false;
    return config;
}

static int drain(struct offline *offline, struct binding *binding, struct error *error)
{
    struct client *client = binding->client;
    struct progress progress = progress_begin(binding->config.name);
    struct outcome pending = {0};
    uint64_t total = client_dirty_bytes(client);
    client_drain(client, outcome_set, &pending);
    while (!pending.done) {
        offline->real.loop.turn(&offline->real.loop);
        progress_show(&progress, total - client_dirty_bytes(client), total);
    }
    progress_end(&progress);
    if (pending.result == -EBADMSG)
        return error_set(
            error, pending.result,
            "%s of dirty data cannot be read from the cache. 'nbdcachectl check' lists it, and "
            "'nbdcachectl recover --discard %s' gives it up",
            size_text(client_dirty_bytes(client)).text, binding->config.name);
    if (pending.result < 0)
        error_set(error, 0, "cannot write to %s: %s; the dirty data stays in the cache",
                  binding->config.backing, strerror(-pending.result));
    return pending.result;
}

static int write_back(struct offline *offline, struct client *client, bool force,
                      struct error *error)
{
    const char *name = client_record(client)->name;
    struct binding binding = {.cache = &offline->cache,
                              .config = config_for(offline, name, client, false),
                              .force = force};
    struct outcome pending = {0};
    binding_open(&binding, outcome_set, &pending);
    int result = await(offline, &pending);
    *error = binding.error;
    /* The name may have gone to another disk, while the data's own is still where it was. */
    if (result < 0 && !force &&
        strcmp(binding.config.backing, client_record(client)->locator) != 0) {
        binding.config = config_for(offline, name, client, true);
        binding_open(&binding, outcome_set, &pending);
        result = await(offline, &pending);
    }
    if (result < 0)
        return result;
    result = drain(offline, &binding, error);
    binding_close(&binding, outcome_set, &pending);
    if (await(offline, &pending) < 0 && result == 0) {
        *error = binding.error;
        result = pending.result;
    }
    return result;
}

static int recover_client(struct offline *offline, const struct arguments *arguments,
                          struct client *client, json_t *outcomes)
{
    uint64_t before = client_dirty_bytes(client);
    json_t *outcome = json_object();
    struct error error;
    int result = write_back(offline, client, arguments->options[OPTION_FORCE], &error);
    const struct disk_record *record = client_record(client);
    uint64_t written = before - client_dirty_bytes(client);
    json_put_text(outcome, "name", record->name);
    json_put_count(outcome, "written_bytes", written);
    json_put_count(outcome, "dirty_bytes", client_dirty_bytes(client));
    json_array_append_new(outcomes, outcome);
    if (!arguments->options[OPTION_JSON] && (written || result == 0))
        printf("%s: wrote %s back to %s\n", record->name, size_text(written).text, record->locator);
    if (result < 0) {
        json_put_text(outcome, "error", error.text);
        log_error("client %s: %s", record->name, error.text);
    }
    return result;
}

static int recover_all(struct offline *offline, const struct arguments *arguments, json_t *outcomes,
                       struct error *error)
{
    const struct engine *engine = offline->cache.engine;
    const char *only = arguments->word_count ? arguments->words[0] : NULL;
    int result = 0;
    if (only && !engine_find_client(engine, only))
        return error_set(error, -ENOENT,
                         "the cache has no client \"%.80s\"; 'nbdcachectl check' lists them", only);
    for (struct client *client = NULL; (client = engine_next_client(engine, client));) {
        /* One that was in use at a crash still has its disk claimed, and maybe not flushed. */
        bool is_unfinished = client_dirty_bytes(client) || record_is_in_use(client_record(client));
        if (!is_unfinished || (only && strcmp(only, client_record(client)->name) != 0))
            continue;
        if (recover_client(offline, arguments, client, outcomes) < 0 && client_dirty_bytes(client))
            result = error_set(error, -EIO, "dirty data is left in the cache");
    }
    if (json_array_size(outcomes) == 0 && !arguments->options[OPTION_JSON])
        puts("there is no dirty data to write back");
    return result;
}

static int drop_claim(const struct offline *offline, const struct client_config *config,
                      struct error *error)
{
    struct backing backing = {.config = config, .use_direct = offline->config->use_direct};
    int result = backing_open(&backing, error);
    if (result == 0) {
        struct claim_site site = backing_claim_site(&backing, offline->config->state_dir);
        mark_remove(&site);
        claim_remove(&site);
        backing_close(&backing);
    }
    return result;
}

/* With no config, a disk whose cache is lost is named by its path. */
static int discard(struct offline *offline, const struct arguments *arguments, json_t *outcomes,
                   struct error *error)
{
    const char *name = arguments->words[0];
    struct client *client =
        offline->cache.engine ? engine_find_client(offline->cache.engine, name) : NULL;
    struct client_config config = config_for(offline, name, client, false),
                         remembered = config_for(offline, name, client, true);
    uint64_t dirty_bytes = client_dirty_bytes(client);
    struct outcome pending = {0};
    if (!config.backing[0] && strchr(name, '/'))
        snprintf(config.backing, sizeof(config.backing), "%s", name);
    if (!config.backing[0])
        return error_set(error, -ENOENT,
                         "neither the cache nor the config has a client \"%.80s\"; give its name, "
                         "or its disk's path",
                         name);
    if (client) {
        client_forget(client, outcome_set, &pending);
        if (await(offline, &pending) < 0)
            return error_set(error, pending.result, "cannot write the cache's journal");
        drop_claim(offline, &remembered, error);
    }
    if (drop_claim(offline, &config, error) < 0 && !client)
        return -EIO;
    json_array_append_new(outcomes, json_pack("{s:o, s:I}", "name", json_text(name),
                                              "discarded_bytes", (json_int_t)dirty_bytes));
    if (!arguments->options[OPTION_JSON])
        printf("%s: discarded %s; %s counts as complete from now on\n", name,
               client ? size_text(dirty_bytes).text : "what its lost cache held", config.backing);
    return 0;
}

int run_recover(const struct arguments *arguments)
{
    bool discards = arguments->options[OPTION_DISCARD];
    if ((discards || arguments->options[OPTION_FORCE]) && arguments->word_count == 0)
        return report_misuse(arguments, "--%s needs the name of a client",
                             discards ? "discard" : "force");
    struct offline offline;
    struct error error, close_error;
    json_t *outcomes = json_array();
    int result = offline_begin(&offline, arguments, 0, &error);
    if (discards && (result == 0 || result == -ENOENT))
        result = discard(&offline, arguments, outcomes, &error);
    else if (result == 0)
        result = recover_all(&offline, arguments, outcomes, &error);
    if (offline.cache.engine && cache_close(&offline.cache, &close_error) < 0)
        result = error_set(&error, -EIO, "%s", close_error.text);
    offline_end(&offline);
    json_t *report = json_pack("{s:b, s:o}", "ok", result == 0, "clients", outcomes);
    if (arguments->options[OPTION_JSON])
        print_json(report);
    json_decref(report);
    return result < 0 ? report_failure(arguments, error.text) : EXIT_SUCCESS;
}
