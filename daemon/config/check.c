/* Checks that the settings make sense together, and with the files that they name. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "common/paths.h"
#include "common/units.h"
#include "common/unix_socket.h"
#include "config/config.h"
#include "config/source.h"

struct storage {
    const char *locator, *place, *client;
    bool read_only, exists;
    struct stat status;
};

static struct storage storage_at(const char *locator, const char *place, const char *client,
                                 bool read_only)
{
    struct storage storage = {locator, place, client, read_only, false, {0}};
    storage.exists = !is_uri(locator) && stat(locator, &storage.status) == 0;
    return storage;
}

static bool is_same(const struct storage *a, const struct storage *b)
{
    if (!a->exists || !b->exists)
        return strcmp(a->locator, b->locator) == 0;
    if (S_ISBLK(a->status.st_mode) && S_ISBLK(b->status.st_mode))
        return a->status.st_rdev == b->status.st_rdev;
    return a->status.st_dev == b->status.st_dev && a->status.st_ino == b->status.st_ino;
}

static int report_twins(const struct storage *first, const struct storage *second,
                        struct error *error)
{
    if (!first->client)
        return error_set(error, -EINVAL, "%s: %s is the same file as cache device %s; use another",
                         second->place, second->locator, first->locator);
    return error_set(
        error, -EINVAL,
        "%s: clients \"%s\" and \"%s\" have the same backing disk (%s), and each would "
        "miss the other's writes; remove one, or set read_only = true on both",
        second->place, first->client, second->client, second->locator);
}

static int check_twins(const struct config *config, size_t first, struct error *error)
{
    struct storage *all = must_calloc(config->device_count + config->client_count, sizeof(*all));
    size_t count = 0;
    int result = 0;
    for (size_t i = 0; i < config->device_count; i++)
        all[count++] = storage_at(config->devices[i].path, config->devices[i].place, NULL, false);
    for (const struct client_config *client = config->clients;
         count < config->device_count + config->client_count; client++)
        all[count++] = storage_at(client->backing, client->place, client->name, client->read_only);
    for (size_t i = first ? config->device_count + first : 0; i < count && result == 0; i++)
        for (size_t j = 0; j < i && result == 0; j++)
            if (is_same(&all[j], &all[i]) && !(all[i].read_only && all[j].read_only))
                result = report_twins(&all[j], &all[i], error);
    free(all);
    return result;
}

/* 0 where that is not known before a device is opened. */
static uint64_t cache_bytes_of(const struct config *config)
{
    uint64_t total = 0;
    for (const struct device_config *device = config->devices;
         device < config->devices + config->device_count; device++) {
        struct stat status;
        uint64_t bytes = device->size_bytes;
        if (bytes == 0 && stat(device->path, &status) == 0)
            bytes = (uint64_t)status.st_size;
        if (bytes == 0)
            return 0;
        total += bytes;
    }
    return total;
}

static int check_client(const struct config *config, const struct client_config *client,
                        uint64_t cache_bytes, uint64_t *reserved, struct error *error)
{
    const struct client_settings *settings = &client->settings;
    uint64_t min = amount_bytes(settings->min, cache_bytes);
    char *socket = config_socket_path(config->run_dir, "clients", client->name);
    size_t socket_length = strlen(socket);
    free(socket);
    *reserved += min;
    if (!client->backing[0])
        return error_set(error, -EINVAL, "%s: client \"%s\" needs a backing", client->place,
                         client->name);
    if (is_qcow2(client) && is_uri(client->backing))
        return error_set(error, -EINVAL,
                         "%s: client \"%s\" has the format qcow2, so its backing must be a file or "
                         "a device; leave the format out for an NBD server",
                         client->place, client->name);
    if (socket_length > SOCKET_PATH_MAX)
        return error_set(error, -EINVAL,
                         "%s: the socket of client \"%s\" would have a path of %zu bytes, and %u "
                         "is the most; shorten run_dir or the name",
                         client->place, client->name, socket_length, SOCKET_PATH_MAX);
    if (cache_bytes && *reserved > cache_bytes)
        return error_set(error, -EINVAL,
                         "%s: with client \"%s\" the values of min add up to %s, and the cache has "
                         "%s; lower them",
                         client->place, client->name, size_text(*reserved).text,
                         size_text(cache_bytes).text);
    if ((cache_bytes || settings->max.bytes) && min > amount_bytes(settings->max, cache_bytes))
        return error_set(error, -EINVAL, "%s: the min of client \"%s\" is above its max",
                         client->place, client->name);
    return 0;
}

/* The clients before the first have been checked already. */
static int check_from(struct config *config, size_t first, struct error *error)
{
    if (config->device_count == 0)
        return error_set(error, -EINVAL,
                         "%s:1: there is no cache device; add cache = { devices = ( { path = "
                         "\"FILE\"; size = \"10G\"; } ); };",
                         config->path);
    if (config->engine.is_mirrored && config->device_count == 1)
        return error_set(
            error, -EINVAL,
            "%s: mirror = true needs two cache devices, and only one is listed. List a "
            "second. If the other has died, list its replacement, or leave it listed "
            "to go on writing through, or set mirror = false to write back with one copy",
            config->devices[0].place);
    uint64_t cache_bytes = cache_bytes_of(config), reserved = 0;
    int result = 0;
    for (size_t i = 0; i < config->client_count && result == 0; i++)
        result = check_client(config, &config->clients[i], cache_bytes, &reserved, error);
    for (size_t i = first; i < config->client_count && result == 0; i++)
        result = config_check_tcp(config, &config->clients[i], error);
    return result == 0 ? check_twins(config, first, error) : result;
}

int config_check(struct config *config, struct error *error)
{
    return check_from(config, 0, error);
}

int config_check_last_client(struct config *config, struct error *error)
{
    return check_from(config, config->client_count - 1, error);
}

char *config_guess_run_dir(const char *path)
{
    struct error ignored;
    char *text, *run_dir = NULL, value[LOCATOR_MAX + 1];
    if (read_text_file(path, SOURCE_BYTES_MAX, &text, &ignored) == 0) {
        char *file = path_absolute(NULL, path), *directory = path_directory(file), *rest = text;
        for (const char *line; !run_dir && (line = strsep(&rest, "\n;"));)
            if (sscanf(line, " run_dir %*[=:] \"%1024[^\"]", value) == 1)
                run_dir = path_absolute(directory, value);
        run_dir = run_dir ?: default_run_dir();
        free(file);
        free(directory);
    }
    free(text);
    return run_dir;
}
