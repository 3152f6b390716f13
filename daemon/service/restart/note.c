#include "service/restart/note.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "common/inherited.h"
#include "common/json.h"
#include "service/restart/program.h"
#include "store/format.h"

static bool is_set(const json_t *object, const char *key)
{
    return json_is_true(json_object_get(object, key));
}

static bool has_bytes(const json_t *object, const char *key, const char *text)
{
    char *own = json_bytes_at(object, key);
    bool has = strcmp(own, text) == 0;
    free(own);
    return has;
}

static json_t *describe_devices(const struct config *config)
{
    json_t *devices = json_array();
    for (unsigned i = 0; i < config->device_count; i++)
        json_array_append_new(devices, json_bytes(config->devices[i].path));
    return devices;
}

static json_t *describe_export(const struct export *export)
{
    const struct custody *custody = &export->suspension.custody;
    bool has_guests = custody->has_guests && export->suspension.step != SUSPENSION_NONE;
    return json_pack("{s:o, s:b, s:b, s:b, s:b, s:b, s:b, s:b}", "backing",
                     json_bytes(export->config.backing), "is_qcow2", is_qcow2(&export->config),
                     "read_only", export->config.read_only, "is_direct", export->config.is_direct,
                     "held", custody->is_held, "claimed", custody->is_claimed, "vouched_for",
                     custody->is_vouched_for, "has_guests",
                     has_guests || export_has_guests(export));
}

json_t *note_describe(const struct exports *exports)
{
    const struct config *boot = exports->runtime->boot_config, *now = exports->runtime->config;
    json_t *note = json_object(), *clients = json_object();
    json_put_count(note, "version", NOTE_VERSION);
    json_put_count(note, "cache_format", FORMAT_VERSION);
    json_put_text(note, "release", NBDCACHE_VERSION);
    json_object_set_new(note, "program", json_bytes(program_path()));
    char *snapshot = config_snapshot(now);
    json_object_set_new(note, "config", json_bytes(snapshot));
    free(snapshot);
    json_object_set_new(note, "run_dir", json_bytes(boot->run_dir));
    json_object_set_new(note, "state_dir", json_bytes(boot->state_dir));
    json_object_set_new(note, "rescue_path", json_bytes(boot->rescue_path));
    json_object_set_new(note, "devices", describe_devices(now));
    json_put_count(note, "block_bytes", boot->block_bytes);
    json_put_bool(note, "uring", boot->use_uring);
    json_put_bool(note, "direct", boot->use_direct);
    LIST_FOR_EACH (node, &exports->list)
        json_object_set_new(clients, export_of(node)->config.name,
                            describe_export(export_of(node)));
    json_object_set_new(note, "clients", clients);
    return note;
}

static json_t *client_in(const json_t *note, const char *name)
{
    return json_object_get(json_object_get(note, "clients"), name);
}

void note_complete(json_t *note, struct exports *exports, json_t *calls)
{
    json_t *descriptors = json_array();
    const struct inherited *one;
    LIST_FOR_EACH (node, &exports->list)
        json_object_set_new(client_in(note, export_of(node)->config.name), "frontend",
                            frontend_hand_over(&export_of(node)->frontend) ?: json_null());
    for (size_t i = 0; (one = inherited_at(i)); i++)
        json_array_append_new(descriptors, json_pack("{s:s, s:o, s:i}", "owner", one->owner, "name",
                                                     json_bytes(one->name), "fd", one->fd));
    json_object_set_new(note, "descriptors", descriptors);
    json_object_set_new(note, "calls", calls);
}

int note_write(const json_t *note, int fd, struct error *error)
{
    char *text = json_dumps(note, JSON_COMPACT);
    ssize_t length = text ? (ssize_t)strlen(text) : 0;
    bool is_written =
        text && pwrite(fd, text, (size_t)length, 0) == length && ftruncate(fd, length) == 0;
    free(text);
    return is_written ? 0 : error_set(error, -ENOMEM, "there is no memory to describe the daemon");
}

json_t *note_read(int fd, struct error *error)
{
    off_t length = lseek(fd, 0, SEEK_END);
    char *text = must_calloc(length > 0 ? (size_t)length : 1, 1);
    json_t *note = length > 0 && pread(fd, text, (size_t)length, 0) == length
                       ? json_loadb(text, (size_t)length, 0, NULL)
                       : NULL;
    uint64_t version = json_count_at(note, "version");
    free(text);
    if (version == 0)
        error_set(error, 0, "no daemon has handed over to this one; use 'nbdcachectl restart'");
    else if (version > NOTE_VERSION || json_count_at(note, "cache_format") > FORMAT_VERSION)
        error_set(error, 0,
                  "release " NBDCACHE_VERSION " is too old to take over from release %s; stop the "
                  "guests and the daemon, and then start it",
                  json_text_at(note, "release"));
    else
        return note;
    json_decref(note);
    return NULL;
}

void note_inherit(const json_t *note)
{
    const json_t *descriptors = json_object_get(note, "descriptors");
    char *path = json_bytes_at(note, "program");
    program_set_path(path);
    free(path);
    for (size_t i = 0; i < json_array_size(descriptors); i++) {
        const json_t *one = json_array_get(descriptors, i);
        char *name = json_bytes_at(one, "name");
        inherited_enter(json_text_at(one, "owner"), name, (int)json_count_at(one, "fd"));
        free(name);
    }
}

static bool has_same_disk(const json_t *client, const struct client_config *config)
{
    return config && has_bytes(client, "backing", config->backing) &&
           is_set(client, "is_qcow2") == is_qcow2(config) &&
           is_set(client, "read_only") == config->read_only;
}

int note_check(const json_t *note, const struct config *config, struct error *error)
{
    const char *fixed = !has_bytes(note, "run_dir", config->run_dir)       ? "run_dir"
                        : !has_bytes(note, "state_dir", config->state_dir) ? "state_dir"
                        : is_set(note, "direct") != config->use_direct     ? "cache.direct"
                                                                           : NULL;
    if (fixed)
        return error_set(error, -EINVAL,
                         "%s has changed, which needs a stop and a start; change it back", fixed);
    json_t *devices = describe_devices(config), *client;
    bool has_same_devices = json_equal(devices, json_object_get(note, "devices"));
    json_decref(devices);
    if (!has_same_devices)
        return error_set(error, -EINVAL,
                         "the cache devices have changed; run 'nbdcachectl reload' first");
    const char *name;
    json_object_foreach(json_object_get(note, "clients"), name, client)
    {
        if (is_set(client, "has_guests") &&
            !has_same_disk(client, config_find_client(config, name)))
            return error_set(error, -EINVAL,
                             "client %s has a guest, and the config removes it or changes its "
                             "backing or read_only; stop that guest, or change the config back",
                             name);
        if (is_set(client, "has_guests") &&
            is_set(client, "is_direct") != config_find_client(config, name)->is_direct)
            return error_set(error, -EINVAL,
                             "client %s has a guest, and the config changes its frontend; stop "
                             "that guest, or change the config back",
                             name);
    }
    return 0;
}

static void restore_path(char **path, const json_t *note, const char *key)
{
    free(*path);
    *path = json_bytes_at(note, key);
}

/* The last reload may have left parts of the text unapplied. */
struct config *note_restore_config(const json_t *note, const char *path, struct error *error)
{
    char *snapshot = json_bytes_at(note, "config");
    struct config *config = config_restore(path, snapshot, error);
    free(snapshot);
    if (!config)
        return NULL;
    restore_path(&config->run_dir, note, "run_dir");
    restore_path(&config->state_dir, note, "state_dir");
    restore_path(&config->rescue_path, note, "rescue_path");
    config->block_bytes = (uint32_t)json_count_at(note, "block_bytes");
    config->use_uring = is_set(note, "uring");
    config->use_direct = is_set(note, "direct");
    for (size_t i = 0; i < config->client_count; i++) {
        struct client_config *own = &config->clients[i];
        const json_t *client = client_in(note, own->name);
        if (!client)
            continue;
        char *backing = json_bytes_at(client, "backing");
        snprintf(own->backing, sizeof(own->backing), "%s", backing);
        if (is_set(client, "is_qcow2") != is_qcow2(own))
            own->format = is_qcow2(own) ? DISK_FORMAT_RAW : DISK_FORMAT_QCOW2;
        own->read_only = is_set(client, "read_only");
        own->is_direct = is_set(client, "is_direct");
        free(backing);
    }
    return config;
}

void note_pass_to_export(const json_t *note, struct export *export)
{
    const json_t *client = client_in(note, export->config.name);
    const json_t *frontend = json_object_get(client, "frontend");
    struct custody custody = {0};
    if (export->goal != GOAL_REMOVE && has_same_disk(client, &export->config))
        custody = (struct custody){.is_held = is_set(client, "held"),
                                   .is_claimed = is_set(client, "claimed"),
                                   .has_guests = is_set(client, "has_guests"),
                                   .is_vouched_for = is_set(client, "vouched_for")};
    suspension_inherit(export, custody, json_is_null(frontend) ? NULL : frontend);
}

void note_release(const json_t *note, const struct exports *exports)
{
    const char *name;
    json_t *client;
    inherited_release("");
    json_object_foreach(json_object_get(note, "clients"), name, client)
    {
        if (!exports_find(exports, name))
            inherited_release(name);
    }
}
