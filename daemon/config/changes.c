#include "config/changes.h"

#include <libconfig.h>
#include <stdlib.h>
#include <string.h>

#include "common/json.h"
#include "common/units.h"
#include "config/source.h"

struct comparison {
    json_t *sentences;
    bool is_done;
};

/* It takes the texts over. The verb is a participle, such as "added". */
static void say(struct comparison *comparison, char *subject, const char *verb, char *rest)
{
    char *sentence = must_format("%s %s %s%s.", subject, comparison->is_done ? "was" : "would be",
                                 verb, rest ?: "");
    json_array_append_new(comparison->sentences, json_text(sentence));
    free(sentence);
    free(subject);
    free(rest);
}

static char *value_text(const config_setting_t *setting)
{
    switch (config_setting_type(setting)) {
    case CONFIG_TYPE_STRING:
        return must_format("\"%s\"", config_setting_get_string(setting));
    case CONFIG_TYPE_BOOL:
        return must_strdup(config_setting_get_bool(setting) ? "true" : "false");
    case CONFIG_TYPE_FLOAT:
        return must_format("%.15g", config_setting_get_float(setting));
    default:
        return must_format("%lld", config_setting_get_int64(setting));
    }
}

/* Lists are passed over: clients and cache devices are compared one by one. */
static void gather_group(json_t *values, const config_setting_t *group, const char *prefix)
{
    for (int i = 0; i < config_setting_length(group); i++) {
        const config_setting_t *setting = config_setting_get_elem(group, (unsigned)i);
        if (!config_setting_is_scalar(setting))
            continue;
        char *key =
            must_format("%s%s%s", prefix ?: "", prefix ? "." : "", config_setting_name(setting));
        char *value = value_text(setting);
        json_put_text(values, key, value);
        free(key);
        free(value);
    }
}

static void gather_client(json_t *owners, const config_setting_t *group)
{
    const char *name = NULL;
    json_t *values = json_object();
    gather_group(values, group, NULL);
    config_setting_lookup_string(group, "name", &name);
    json_object_set_new(owners, name ?: "?", values);
}

static void gather_main_file(json_t *owners, const config_setting_t *root)
{
    json_t *values = json_object();
    gather_group(values, root, NULL);
    for (int i = 0; i < config_setting_length(root); i++) {
        const config_setting_t *part = config_setting_get_elem(root, (unsigned)i);
        if (config_setting_is_group(part))
            gather_group(values, part, config_setting_name(part));
        for (int j = 0; config_setting_is_list(part) && j < config_setting_length(part); j++)
            gather_client(owners, config_setting_get_elem(part, (unsigned)j));
    }
    json_object_set_new(owners, "", values);
}

/* An object of keys and values for each client by its name, and one for the rest under "". */
static json_t *written_settings(const struct config *config)
{
    json_t *owners = json_object();
    char *snapshot = config_snapshot(config);
    for (const char *at = snapshot; *at;) {
        void (*gather)(json_t *, const config_setting_t *) =
            at == snapshot ? gather_main_file : gather_client;
        struct source source;
        config_t tree;
        source_unpack(&source, &at);
        config_init(&tree);
        if (config_read_string(&tree, source.text))
            gather(owners, config_root_setting(&tree));
        config_destroy(&tree);
        source_destroy(&source);
    }
    free(snapshot);
    return owners;
}

static void compare_value(struct comparison *comparison, const char *client, const char *key,
                          const char *old, const char *new)
{
    if (strcmp(old, new) != 0)
        say(comparison,
            must_format("The setting %s%s%s", key, client[0] ? " of client " : "", client),
            "changed",
            must_format(" from %s to %s", old[0] ? old : "its default",
                        new[0] ? new : "its default"));
}

static void compare_owner(struct comparison *comparison, const char *client, json_t *old_owners,
                          json_t *new_owners)
{
    json_t *old = json_object_get(old_owners, client), *new = json_object_get(new_owners, client);
    json_t *value;
    const char *key;
    json_object_foreach(new, key, value)
        compare_value(comparison, client, key, json_text_at(old, key), json_string_value(value));
    json_object_foreach(old, key, value) if (!json_object_get(new, key))
        compare_value(comparison, client, key, json_string_value(value), "");
}

static const struct device_config *find_device(const struct config *config, const char *path)
{
    for (unsigned i = 0; i < config->device_count; i++)
        if (strcmp(config->devices[i].path, path) == 0)
            return &config->devices[i];
    return NULL;
}

static void compare_devices(struct comparison *comparison, const struct config *old,
                            const struct config *new)
{
    for (unsigned i = 0; i < old->device_count; i++)
        if (!find_device(new, old->devices[i].path))
            say(comparison, must_format("The cache device %s", old->devices[i].path), "removed",
                NULL);
    for (unsigned i = 0; i < new->device_count; i++) {
        const struct device_config *device = &new->devices[i];
        const struct device_config *before = find_device(old, device->path);
        if (!before)
            say(comparison, must_format("The cache device %s", device->path), "added", NULL);
        else if (before->size_bytes != device->size_bytes)
            say(comparison, must_format("The size of the cache device %s", device->path), "set",
                must_format(" to %s", device->size_bytes ? size_text(device->size_bytes).text
                                                         : "the size that it has"));
    }
}

json_t *config_describe_changes(const struct config *old, const struct config *new, bool is_done)
{
    struct comparison comparison = {json_array(), is_done};
    json_t *old_owners = written_settings(old), *new_owners = written_settings(new);
    compare_owner(&comparison, "", old_owners, new_owners);
    compare_devices(&comparison, old, new);
    for (size_t i = 0; i < old->client_count; i++)
        if (!config_find_client(new, old->clients[i].name))
            say(&comparison, must_format("Client %s", old->clients[i].name), "removed", NULL);
    for (size_t i = 0; i < new->client_count; i++) {
        const struct client_config *client = &new->clients[i];
        const struct client_config *before = config_find_client(old, client->name);
        if (!before) {
            say(&comparison, must_format("Client %s", client->name), "added",
                must_format(", with the disk %s", client->backing));
            continue;
        }
        compare_owner(&comparison, client->name, old_owners, new_owners);
        if (before->tcp.key_stamp != client->tcp.key_stamp && client->tcp.key_stamp)
            say(&comparison, must_format("Client %s", client->name), "given new TLS keys", NULL);
    }
    json_decref(old_owners);
    json_decref(new_owners);
    return comparison.sentences;
}
