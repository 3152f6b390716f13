/* Gives the defaults, and the paths and names that follow from the settings. */
#include "config/config.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

#include "common/choices.h"
#include "common/paths.h"
#include "common/ring/ring.h"

#define DEFAULT_TIMEOUT_NS (30 * NS_PER_S)
#define DEFAULT_RESTART_TIMEOUT_NS (60 * NS_PER_S)
#define DEFAULT_RELEASE_AFTER_NS (2 * NS_PER_S)

struct config *config_new(void)
{
    struct config *config = must_calloc(1, sizeof(*config));
    config->block_bytes = BLOCK_BYTES_MIN;
    config->use_uring = config->use_direct = true;
    config->engine = ENGINE_DEFAULT_SETTINGS;
    config->policy = policy_default_settings();
    return config;
}

void config_free(struct config *config)
{
    if (!config)
        return;
    for (size_t i = 0; i < CACHE_DEVICES_MAX; i++) {
        free(config->devices[i].path);
        free(config->devices[i].place);
    }
    for (size_t i = 0; i < config->client_count; i++) {
        free(config->clients[i].place);
        free(config->clients[i].snapshot);
    }
    free(config->clients);
    free(config->path);
    free(config->snapshot);
    free(config->added_dir);
    free(config->run_dir);
    free(config->state_dir);
    free(config->rescue_path);
    free(config);
}

static void unshare_text(char **text)
{
    *text = *text ? must_strdup(*text) : NULL;
}

struct config *config_copy(const struct config *config, const char *without)
{
    struct config *copy = must_calloc(1, sizeof(*copy));
    *copy = *config;
    for (size_t i = 0; i < CACHE_DEVICES_MAX; i++) {
        unshare_text(&copy->devices[i].path);
        unshare_text(&copy->devices[i].place);
    }
    copy->clients = must_calloc(config->client_count + 1, sizeof(*copy->clients));
    copy->client_count = 0;
    for (size_t i = 0; i < config->client_count; i++) {
        if (without && strcmp(config->clients[i].name, without) == 0)
            continue;
        struct client_config *client = &copy->clients[copy->client_count++];
        *client = config->clients[i];
        unshare_text(&client->place);
        unshare_text(&client->snapshot);
    }
    unshare_text(&copy->path);
    unshare_text(&copy->snapshot);
    unshare_text(&copy->added_dir);
    unshare_text(&copy->run_dir);
    unshare_text(&copy->state_dir);
    unshare_text(&copy->rescue_path);
    return copy;
}

struct client_config client_config_default(const struct config *config)
{
    struct client_config client = {.settings = CLIENT_DEFAULT_SETTINGS,
                                   .timeout_ns = DEFAULT_TIMEOUT_NS,
                                   .restart_timeout_ns = DEFAULT_RESTART_TIMEOUT_NS,
                                   .release_after_ns = DEFAULT_RELEASE_AFTER_NS,
                                   .socket_owner = (uid_t)-1,
                                   .socket_group = (gid_t)-1,
                                   .socket_mode = 0600,
                                   .tcp.uses_tls = true};
    client.settings.write_policy = config->write_policy;
    client.settings.eviction = config->eviction;
    return client;
}

const struct client_config *config_find_client(const struct config *config, const char *name)
{
    for (size_t i = 0; i < config->client_count; i++)
        if (strcmp(config->clients[i].name, name) == 0)
            return &config->clients[i];
    return NULL;
}

static const char *absolute_from_environment(const char *name)
{
    const char *value = getenv(name);
    return value && value[0] == '/' ? value : NULL;
}

char *default_run_dir(void)
{
    const char *runtime = absolute_from_environment("XDG_RUNTIME_DIR");
    if (geteuid() == 0)
        return must_strdup("/run/nbdcache");
    if (runtime && access(runtime, W_OK) == 0)
        return must_format("%s/nbdcache", runtime);
    return must_format("/tmp/nbdcache-%u", geteuid());
}

/* /run is empty after a reboot, which is just when the state is needed. */
static char *default_state_dir(const char *run_dir)
{
    const char *name = strrchr(run_dir, '/') + 1, *home = absolute_from_environment("HOME");
    const char *state = absolute_from_environment("XDG_STATE_HOME");
    if (strncmp(run_dir, "/run/", 5) != 0 && strncmp(run_dir, "/var/run/", 9) != 0)
        return must_format("%s/state", run_dir);
    if (strncmp(run_dir, "/run/user/", 10) != 0 || (!state && !home))
        return must_format("/var/lib/%s", name);
    return state ? must_format("%s/%s", state, name)
                 : must_format("%s/.local/state/%s", home, name);
}

void config_complete(struct config *config)
{
    const char *cache = config->path ? NULL : config->devices[0].path;
    bool has_run_dir = config->run_dir != NULL;
    if (!has_run_dir)
        config->run_dir = default_run_dir();
    if (!config->state_dir)
        config->state_dir = default_state_dir(config->run_dir);
    /* Caches without a config share the state directory, but a guest must never find another's
     * socket. */
    if (cache && !has_run_dir) {
        char *shared = config->run_dir;
        config->run_dir =
            must_format("%s/%08" PRIx32, shared, (uint32_t)XXH3_64bits(cache, strlen(cache)));
        free(shared);
    }
    config->rescue_path = cache ? must_format("%s/rescue-%016" PRIx64 ".journal", config->state_dir,
                                              (uint64_t)XXH3_64bits(cache, strlen(cache)))
                                : must_format("%s/rescue.journal", config->state_dir);
}

char *config_control_path(const char *run_dir)
{
    return must_format("%s/control" SOCKET_SUFFIX, run_dir);
}

char *config_socket_path(const char *run_dir, const char *directory, const char *name)
{
    return must_format("%s/%s/%s" SOCKET_SUFFIX, run_dir, directory, name);
}

char *config_client_uri(const char *run_dir, const char *name)
{
    char *escaped = must_calloc(3 * strlen(run_dir) + 1, 1), *at = escaped;
    for (const unsigned char *c = (const unsigned char *)run_dir; *c; c++)
        at +=
            isalnum(*c) || strchr("/._-~", *c) ? sprintf(at, "%c", *c) : sprintf(at, "%%%02X", *c);
    char *uri =
        must_format("nbd+unix:///%s?socket=%s/clients/%s" SOCKET_SUFFIX, name, escaped, name);
    free(escaped);
    return uri;
}

bool is_client_name(const char *name)
{
    size_t length = 0;
    while (isalnum((unsigned char)name[length]) || (name[length] && strchr("._-", name[length])))
        length++;
    return length > 0 && length <= CLIENT_NAME_MAX && !name[length] && !strchr(".-", name[0]);
}

/* Blind to case, spaces, hyphens and underscores. */
static bool reads_as(const char *text, const char *word)
{
    for (;; text++, word++) {
        text += strspn(text, " -_");
        if (tolower((unsigned char)*text) != *word)
            return false;
        if (!*word)
            return true;
    }
}

static int parse_choice(const char *text, const char *what, const char *const *names, int count,
                        struct error *error)
{
    struct choices choices;
    choices_begin(&choices, text);
    for (int i = 0; i < count; i++) {
        if (reads_as(text, names[i]))
            return i;
        choices_add(&choices, names[i]);
    }
    return error_set(error, -EINVAL, "\"%.80s\" is not %s; %s", text, what, choices_hint(&choices));
}

int parse_write_policy(const char *text, enum write_policy *policy, struct error *error)
{
    static const struct {
        const char *word;
        enum write_policy policy;
    } spelled_out[] = {{"writeback", WRITE_POLICY_WB},
                       {"writethrough", WRITE_POLICY_WT},
                       {"writearound", WRITE_POLICY_RO},
                       {"passthrough", WRITE_POLICY_OFF}};
    for (size_t i = 0; i < ARRAY_LENGTH(spelled_out); i++)
        if (reads_as(text, spelled_out[i].word))
            text = write_policy_names[spelled_out[i].policy];
    int index = parse_choice(text, "a write policy", write_policy_names, WRITE_POLICY_COUNT, error);
    *policy = index < 0 ? *policy : (enum write_policy)index;
    return index < 0 ? index : 0;
}

int parse_eviction(const char *text, enum eviction *eviction, struct error *error)
{
    int index = parse_choice(text, "an eviction policy", eviction_names, EVICTION_COUNT, error);
    *eviction = index < 0 ? *eviction : (enum eviction)index;
    return index < 0 ? index : 0;
}

int parse_partitioner(const char *text, const struct partitioner **partitioner, struct error *error)
{
    struct choices choices;
    *partitioner = partitioner_find(text);
    if (*partitioner)
        return 0;
    choices_begin(&choices, text);
    for (size_t i = 0; partitioner_at(i); i++)
        choices_add(&choices, partitioner_name(partitioner_at(i)));
    return error_set(error, -EINVAL, "\"%.80s\" is not a partitioner; %s", text,
                     choices_hint(&choices));
}
