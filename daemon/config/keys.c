/*
 * Reads a config file by tables of keys. A row gives a key's name, the function that reads it, the
 * field that it sets and its bounds, so a new key is one new row.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/paths.h"
#include "config/parse.h"
#include "config/values.h"

#define IN_CONFIG(field) offsetof(struct config, field)
#define IN_CLIENT(field) offsetof(struct client_config, field)

static int read_name(const struct reading *reading, const config_setting_t *setting,
                     const struct key *key, void *field)
{
    const char *text = text_of(reading, setting);
    (void)key;
    if (!text)
        return -EINVAL;
    if (!is_client_name(text))
        return reject(reading, setting,
                      "a name has up to %u letters, digits, '.', '_' and '-', and starts with none "
                      "of '.' and '-'",
                      CLIENT_NAME_MAX);
    const struct client_config *twin = config_find_client(reading->config, text);
    if (twin)
        return reject(reading, setting, "duplicate client \"%s\"; the first is at %s", text,
                      twin->place);
    snprintf(field, CLIENT_NAME_MAX + 1, "%s", text);
    return 0;
}

static int read_backing(const struct reading *reading, const config_setting_t *setting,
                        const struct key *key, void *field)
{
    const char *text = text_of(reading, setting);
    char *path = NULL;
    int result = !text ? -EINVAL : is_uri(text) ? 0 : read_path(reading, setting, key, &path);
    if (result == 0 && !path && (strncmp(text, "nbd", 3) != 0 || strlen(text) > LOCATOR_MAX))
        result = reject(reading, setting, "it needs a path, or an NBD URI of up to %u bytes",
                        LOCATOR_MAX);
    if (result == 0)
        snprintf(field, LOCATOR_MAX + 1, "%s", path ?: text);
    free(path);
    return result;
}

static int read_key_path(const struct reading *reading, const config_setting_t *setting,
                         const struct key *key, void *field)
{
    char *path = NULL;
    int result = read_path(reading, setting, key, &path);
    if (result == 0)
        snprintf(field, LOCATOR_MAX + 1, "%s", path);
    free(path);
    return result;
}

static int read_address(const struct reading *reading, const config_setting_t *setting,
                        const struct key *key, void *field)
{
    (void)key;
    return tcp_parse(config_setting_get_string(setting) ?: "", field)
               ? 0
               : reject(reading, setting,
                        "it needs a numeric address and a port, such as \"127.0.0.1:10809\" or "
                        "\"[::1]:10809\"");
}

static int read_address_or_port(const struct reading *reading, const config_setting_t *setting,
                                const struct key *key, void *field)
{
    const char *text = config_setting_get_string(setting);
    char *local = text ? must_format("127.0.0.1:%s", text + (text[0] == ':'))
                       : must_format("127.0.0.1:%lld", config_setting_get_int64(setting));
    bool is_port = tcp_parse(local, field);
    free(local);
    return is_port ? 0 : read_address(reading, setting, key, field);
}

int parse_disk_format(const char *text, enum disk_format *format, struct error *error)
{
    for (*format = DISK_FORMAT_RAW; *format <= DISK_FORMAT_QCOW2; ++*format)
        if (strcasecmp(text, disk_format_name(*format)) == 0)
            return 0;
    return error_set(error, -EINVAL,
                     "only \"raw\" and \"qcow2\" are read; export other formats with qemu-nbd and "
                     "give its URI as the backing");
}

static int read_format(const struct reading *reading, const config_setting_t *setting,
                       const struct key *key, void *field)
{
    struct error error;
    (void)key;
    return parse_disk_format(config_setting_get_string(setting) ?: "", field, &error) == 0
               ? 0
               : reject(reading, setting, "%s", error.text);
}

static int read_release_after(const struct reading *reading, const config_setting_t *setting,
                              const struct key *key, void *field)
{
    if (strcasecmp(config_setting_get_string(setting) ?: "", "never") == 0) {
        *(uint64_t *)field = RELEASE_NEVER;
        return 0;
    }
    int result = read_duration(reading, setting, key, field);
    if (result < 0)
        error_append(reading->error, ", ", "or \"never\"");
    return result;
}

static int read_either(const struct reading *reading, const config_setting_t *setting,
                       const char *first, const char *second, bool *is_first)
{
    const char *text = config_setting_get_string(setting) ?: "";
    *is_first = strcasecmp(text, first) == 0;
    if (*is_first || strcasecmp(text, second) == 0)
        return 0;
    return reject(reading, setting, "write \"%s\" or \"%s\"", first, second);
}

static int read_io(const struct reading *reading, const config_setting_t *setting,
                   const struct key *key, void *field)
{
    (void)key;
    return read_either(reading, setting, "io_uring", "threads", field);
}

static int read_frontend(const struct reading *reading, const config_setting_t *setting,
                         const struct key *key, void *field)
{
    (void)key;
    return read_either(reading, setting, "direct", "nbdkit", field);
}

static int read_block_size(const struct reading *reading, const config_setting_t *setting,
                           const struct key *key, void *field)
{
    uint64_t bytes = 0;
    int result = read_size(reading, setting, key, &bytes);
    *(uint32_t *)field = (uint32_t)bytes;
    return result == 0 && (bytes & (bytes - 1))
               ? reject(reading, setting, "it must be a power of two")
               : result;
}

static int read_ram_mode(const struct reading *reading, const config_setting_t *setting,
                         const struct key *key, void *field)
{
    (void)key;
    return read_either(reading, setting, "exclusive", "inclusive", field);
}

static int read_scheduler(const struct reading *reading, const config_setting_t *setting,
                          const struct key *key, void *field)
{
    (void)key;
    return read_either(reading, setting, "lmst", "none", field);
}

static int read_placement(const struct reading *reading, const config_setting_t *setting,
                          const struct key *key, void *field)
{
    static const char *const names[PLACEMENT_KINDS] = {"ara", "least-loaded", "round-robin"};
    (void)key;
    for (enum placement_kind kind = 0; kind < PLACEMENT_KINDS; kind++) {
        if (strcasecmp(config_setting_get_string(setting) ?: "", names[kind]) == 0) {
            *(enum placement_kind *)field = kind;
            return 0;
        }
    }
    return reject(reading, setting, "write \"ara\", \"least-loaded\" or \"round-robin\"");
}

static int check_list(const struct reading *reading, const config_setting_t *list, unsigned most)
{
    if (!config_setting_is_list(list) &&
        !(config_setting_is_array(list) && config_setting_length(list) == 0))
        return reject(reading, list, "write it as a list: ( { ... }, { ... } )");
    if ((unsigned)config_setting_length(list) > most)
        return reject(reading, list, "there may be at most %u", most);
    return 0;
}

static int read_devices(const struct reading *reading, const config_setting_t *list,
                        const struct key *key, void *field)
{
    static const struct key keys[] = {
        {"path", read_path, offsetof(struct device_config, path), 0, 0},
        {"size", read_size, offsetof(struct device_config, size_bytes), CACHE_DEVICE_BYTES_MIN,
         256 * TIB},
        {0}};
    struct config *config = field;
    int result = check_list(reading, list, CACHE_DEVICES_MAX);
    (void)key;
    for (int i = 0; result == 0 && i < config_setting_length(list); i++) {
        const config_setting_t *group = config_setting_get_elem(list, (unsigned)i);
        struct device_config *device = &config->devices[config->device_count++];
        device->place = place_of(reading, group);
        result = read_group(reading, group, keys, device);
        if (result == 0 && !device->path)
            result = reject(reading, group, "a cache device needs a path");
    }
    return result;
}

static const struct key client_keys[] = {
    {"name", read_name, IN_CLIENT(name), 0, 0},
    {"backing", read_backing, IN_CLIENT(backing), 0, 0},
    {"write_policy", read_write_policy, IN_CLIENT(settings.write_policy), 0, 0},
    {"eviction", read_eviction, IN_CLIENT(settings.eviction), 0, 0},
    {"min", read_amount, IN_CLIENT(settings.min), 0, 0},
    {"max", read_amount, IN_CLIENT(settings.max), 0, 0},
    {"weight", read_double, IN_CLIENT(settings.weight), 0.001, 1e6},
    {"latency_target", read_duration, IN_CLIENT(settings.latency_target_ns), NS_PER_US, NS_PER_DAY},
    {"read_only", read_bool, IN_CLIENT(read_only), 0, 0},
    {"exclusive", read_bool, IN_CLIENT(exclusive), 0, 0},
    {"format", read_format, IN_CLIENT(format), 0, 0},
    {"timeout", read_duration, IN_CLIENT(timeout_ns), 100 * NS_PER_MS, NS_PER_DAY},
    {"release_after", read_release_after, IN_CLIENT(release_after_ns), 0, 365 * NS_PER_DAY},
    {"restart_timeout", read_duration, IN_CLIENT(restart_timeout_ns), 0, NS_PER_DAY},
    {"single_writer", read_bool, IN_CLIENT(single_writer), 0, 0},
    {"open_on_demand", read_bool, IN_CLIENT(open_on_demand), 0, 0},
    {"frontend", read_frontend, IN_CLIENT(is_direct), 0, 0},
    {"socket_owner", read_owner, IN_CLIENT(socket_owner), 0, 0},
    {"socket_group", read_group_id, IN_CLIENT(socket_group), 0, 0},
    {"socket_mode", read_mode, IN_CLIENT(socket_mode), 0, 0},
    {"listen", read_address, IN_CLIENT(tcp.address), 0, 0},
    {"tls", read_bool, IN_CLIENT(tcp.uses_tls), 0, 0},
    {"tls_certificates", read_key_path, IN_CLIENT(tcp.certificates), 0, 0},
    {"tls_psk", read_key_path, IN_CLIENT(tcp.psk), 0, 0},
    {0}};

const char *client_key_at(size_t index)
{
    return index < ARRAY_LENGTH(client_keys) ? client_keys[index].name : NULL;
}

enum key_kind client_key_kind(const char *name)
{
    const struct key *key = client_keys;
    while (key->name && strcmp(key->name, name) != 0)
        key++;
    if (key->read == read_bool)
        return KEY_SWITCH;
    return key->read == read_backing || key->read == read_key_path ? KEY_PATH : KEY_TEXT;
}

int check_client_setting(const char *name, const char *value, struct error *error)
{
    struct config empty = {0};
    struct client_config client = {0};
    config_t tree;
    config_init(&tree);
    config_setting_t *root = config_root_setting(&tree);
    config_setting_t *setting = config_setting_add(root, name, CONFIG_TYPE_STRING);
    int result = setting && config_setting_set_string(setting, value)
                     ? read_group(&(struct reading){.config = &empty, .error = error}, root,
                                  client_keys, &client)
                     : error_set(error, -EINVAL, "\"%.80s\" is not a key of a client", name);
    config_destroy(&tree);
    return result;
}

static int read_client(const struct reading *reading, const config_setting_t *group)
{
    struct config *config = reading->config;
    if (config->client_count == CLIENTS_MAX)
        return reject(reading, group, "there may be at most %u clients", CLIENTS_MAX);
    config->clients =
        must_realloc(config->clients, config->client_count + 1, sizeof(*config->clients));
    struct client_config *client = &config->clients[config->client_count++];
    *client = client_config_default(config);
    client->place = place_of(reading, group);
    int result = read_group(reading, group, client_keys, client);
    return result == 0 && !client->name[0] ? reject(reading, group, "a client needs a name")
                                           : result;
}

static int read_clients(const struct reading *reading, const config_setting_t *list,
                        const struct key *key, void *field)
{
    int result = check_list(reading, list, CLIENTS_MAX);
    (void)key, (void)field;
    for (int i = 0; result == 0 && i < config_setting_length(list); i++)
        result = read_client(reading, config_setting_get_elem(list, (unsigned)i));
    return result;
}

static int read_cache(const struct reading *reading, const config_setting_t *group,
                      const struct key *key, void *field)
{
    static const struct key keys[] = {
        {"devices", read_devices, 0, 0, 0},
        {"ram", read_size, IN_CONFIG(engine.ram_bytes), 0, 256 * TIB},
        {"ram_mode", read_ram_mode, IN_CONFIG(engine.ram_is_exclusive), 0, 0},
        {"placement", read_placement, IN_CONFIG(engine.placement), 0, 0},
        {"scheduler", read_scheduler, IN_CONFIG(engine.is_scheduled), 0, 0},
        {"block_size", read_block_size, IN_CONFIG(block_bytes), BLOCK_BYTES_MIN, BLOCK_BYTES_MAX},
        {"dirty_limit", read_percent, IN_CONFIG(engine.dirty_percent), 1, 100},
        {"dirty_age", read_duration, IN_CONFIG(engine.dirty_age_ns), 100 * NS_PER_MS,
         365 * NS_PER_DAY},
        {"mirror", read_bool, IN_CONFIG(engine.is_mirrored), 0, 0},
        {"error_limit", read_unsigned, IN_CONFIG(engine.error_limit), 1, 1e9},
        {"io", read_io, IN_CONFIG(use_uring), 0, 0},
        {"direct", read_bool, IN_CONFIG(use_direct), 0, 0},
        {0}};
    (void)key;
    return read_group(reading, group, keys, field);
}

static int read_budget(const struct reading *reading, const config_setting_t *setting,
                       const struct key *key, void *field)
{
    struct error error;
    const char *text = config_setting_get_string(setting);
    /* A bare number is more likely meant as drive writes than as so few bytes. */
    if (!text && config_setting_type(setting) != CONFIG_TYPE_FLOAT &&
        (config_setting_get_int64(setting) == 0 ||
         config_setting_get_int64(setting) >= (long long)MIB))
        return read_size(reading, setting, &(struct key){.name = key->name, .most = 0x1p60},
                         &((struct amount *)field)->bytes);
    return parse_budget(text ?: "", field, &error) < 0 ? reject(reading, setting, "%s", error.text)
                                                       : 0;
}

#define PARAMETER_KEY(name, initial, least, most)                                                  \
    {#name, read_double, IN_CONFIG(policy.name), least, most},

static int read_policy(const struct reading *reading, const config_setting_t *group,
                       const struct key *key, void *field)
{
    static const struct key keys[] = {
        {"partitioner", read_partitioner, IN_CONFIG(policy.partitioner), 0, 0},
        {"epoch", read_duration, IN_CONFIG(policy.epoch_ns), 10 * NS_PER_MS, 365 * NS_PER_DAY},
        {"plain", read_bool, IN_CONFIG(policy.plain), 0, 0},
        {"write_budget", read_budget, IN_CONFIG(engine.write_budget), 0, 0},
        {"lend", read_bool, IN_CONFIG(policy.lend), 0, 0},
        {"write_policy", read_write_policy, IN_CONFIG(write_policy), 0, 0},
        {"eviction", read_eviction, IN_CONFIG(eviction), 0, 0},
        POLICY_PARAMETERS(PARAMETER_KEY){0}};
    (void)key;
    return read_group(reading, group, keys, field);
}

static int read_metrics(const struct reading *reading, const config_setting_t *group,
                        const struct key *key, void *field)
{
    static const struct key keys[] = {
        {"listen", read_address_or_port, IN_CONFIG(metrics_address), 0, 0}, {0}};
    (void)key;
    return read_group(reading, group, keys, field);
}

static int read_top_level(const struct reading *reading, const config_setting_t *root)
{
    /* The clients come last, as the policy gives them defaults. */
    static const struct key keys[] = {{"run_dir", read_path, IN_CONFIG(run_dir), 0, 0},
                                      {"state_dir", read_path, IN_CONFIG(state_dir), 0, 0},
                                      {"cache", read_cache, 0, 0, 0},
                                      {"policy", read_policy, 0, 0, 0},
                                      {"metrics", read_metrics, 0, 0, 0},
                                      {"clients", read_clients, 0, 0, 0},
                                      {0}};
    return read_group(reading, root, keys, reading->config);
}

static void drop_access_keys(config_setting_t *group)
{
    static const char *const prefixes[] = {"tls", "listen", "socket_", "metrics"};
    for (int i = config_setting_is_group(group) ? config_setting_length(group) : 0; i-- > 0;) {
        const char *name = config_setting_name(config_setting_get_elem(group, (unsigned)i));
        bool is_access = false;
        for (size_t j = 0; j < ARRAY_LENGTH(prefixes); j++)
            is_access |= strncasecmp(name, prefixes[j], strlen(prefixes[j])) == 0;
        if (is_access)
            config_setting_remove_elem(group, (unsigned)i);
    }
}

/* The root is that of the main file, or of an added client. */
static void drop_access(config_setting_t *root)
{
    config_setting_t *clients = config_setting_get_member(root, "clients");
    drop_access_keys(root);
    for (int i = 0; clients && i < config_setting_length(clients); i++)
        drop_access_keys(config_setting_get_elem(clients, (unsigned)i));
}

static const char *hint_for(const char *cause)
{
    if (strstr(cause, "duplicate"))
        return "; give each key and each group, such as 'clients' or 'cache', only once, and write "
               "a key such as cache.ram inside its group: cache = { ram = ...; };";
    return strstr(cause, "syntax") ? "; is a comma, a bracket or '=' missing? A client belongs "
                                     "inside clients = ( ... );"
                                   : "";
}

static int parse(struct config *config, const struct source *source,
                 int (*read_root)(const struct reading *reading, const config_setting_t *root),
                 struct error *error)
{
    config_t tree;
    int result;
    config_init(&tree);
    if (config_read_string(&tree, source->text)) {
        char *directory = path_directory(source->files[0]);
        if (config->lacks_access)
            drop_access(config_root_setting(&tree));
        result = read_root(&(struct reading){config, source, directory, error},
                           config_root_setting(&tree));
        free(directory);
    } else {
        struct origin origin = source_origin(source, (unsigned)config_error_line(&tree));
        const char *cause = config_error_text(&tree);
        result = error_set(error, -EINVAL, "%s:%u: %s%s", origin.file, origin.line, cause,
                           hint_for(cause));
    }
    config_destroy(&tree);
    return result;
}

int parse_main_file(struct config *config, const struct source *source, struct error *error)
{
    return parse(config, source, read_top_level, error);
}

int parse_added_client(struct config *config, const struct source *source, struct error *error)
{
    return parse(config, source, read_client, error);
}
