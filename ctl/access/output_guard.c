#include "access/output_guard.h"

#include <errno.h>
#include <fcntl.h>
#include <regex.h>
#include <sys/stat.h>
#include <unistd.h>

#include "access/daemon_call.h"
#include "cli/files.h"
#include "common/paths.h"
#include "config/config.h"
#include "disk/image_format.h"
#include "disk/locks.h"

#define LOOK_BYTES 65536U

/* Each function here says what the file is, or gives NULL if it has nothing against it. */

static const char *role_in_config(const struct config *config, const char *path)
{
    if (!config)
        return NULL;
    for (unsigned i = 0; i < config->device_count; i++)
        if (path_is_same_file(config->devices[i].path, path))
            return "a cache device";
    for (size_t i = 0; i < config->client_count; i++) {
        const struct client_config *client = &config->clients[i];
        if (path_is_same_file(client->backing, path))
            return "the disk of a client";
        if (path_is_same_file(client->tcp.psk, path) ||
            path_is_in_folder(path, client->tcp.certificates))
            return "among the TLS keys of a client";
    }
    if (config->path &&
        (config_has_file(config, path) || path_is_in_folder(path, config->added_dir)))
        return "a part of the config";
    return path_is_in_folder(path, config->state_dir) ? "among the daemon's own records" : NULL;
}

static const char *role_in_config_file(const char *config_path, const char *path)
{
    struct error ignored;
    struct stat status;
    if (path_is_same_file(config_path, path))
        return "the config";
    /* A pipe can be read only once, and that is for the verb. */
    if (stat(config_path, &status) < 0 || !S_ISREG(status.st_mode))
        return NULL;
    struct config *config =
        config_parse(config_path, &ignored) ?: config_parse_storage(config_path, &ignored);
    const char *role = role_in_config(config, path);
    config_free(config);
    return role;
}

static bool lists_file(const json_t *objects, const char *key, const char *path)
{
    for (size_t i = 0; i < json_array_size(objects); i++)
        if (path_is_same_file(json_text_at(json_array_get(objects, i), key), path))
            return true;
    return false;
}

static const char *role_in_daemon(const struct arguments *arguments, const char *path)
{
    struct daemon_call status = {.request.verb = CONTROL_STATUS};
    struct daemon_call locate = {.request.verb = CONTROL_LOCATE};
    struct error ignored;
    const char *role = NULL;
    call_daemon(arguments, &status, &ignored);
    if (lists_file(json_object_get(status.result, "clients"), "backing", path)) {
        role = "the disk of a client";
    } else if (status.result && call_daemon(arguments, &locate, &ignored) == 0) {
        char *config_path = json_bytes_at(locate.result, "config");
        role = role_in_config_file(config_path, path);
        free(config_path);
    }
    json_decref(status.result);
    json_decref(locate.result);
    return role;
}

/* This also knows a config that has a mistake in it. Pages and JSON may quote such words. */
static bool looks_like_config(const char *text)
{
    regex_t key;
    if (text[0] == '<' || strncmp(text, "{\n  \"", 5) == 0 ||
        regcomp(&key, "(^|[ \t{;])(run_dir|devices|clients|backing)[ \t]*[=:]",
                REG_EXTENDED | REG_NEWLINE | REG_NOSUB) != 0)
        return false;
    bool matches = regexec(&key, text, 0, NULL, 0) == 0;
    regfree(&key);
    return matches;
}

/* All that the verbs write is text, so a file that is not text is no earlier output. */
static const char *role_by_content(const char *path)
{
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    if (fd < 0)
        return "a file that cannot be read to see what it holds";
    char *start = must_calloc(LOOK_BYTES + 1, 1);
    ssize_t length = read(fd, start, LOOK_BYTES);
    const char *format = image_format_of((const uint8_t *)start), *role = NULL;
    if (length < 0)
        role = "a file that cannot be read to see what it holds";
    else if (format)
        role = strcmp(format, "nbdcache") == 0 ? "a cache device" : "a disk image";
    else if (lock_is_held(fd, false))
        role = "locked by another program, as a disk in use is";
    else if (strlen(start) < (size_t)length)
        role = "not a text file, so it may be a disk";
    else if (looks_like_config(start))
        role = "a config";
    free(start);
    close(fd);
    return role;
}

int output_guard_check(const struct arguments *arguments, const char *path, bool may_call,
                       struct error *error)
{
    struct stat status;
    if (is_standard_stream(path))
        return 0;
    bool exists = stat(path, &status) == 0;
    if (exists && !S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
        return 0;
    const char *cache = arguments->options[OPTION_CACHE];
    const char *role =
        exists && S_ISBLK(status.st_mode) ? "a block device"
        : cache && path_is_same_file(cache, path)
            ? "a cache device"
            : role_in_config_file(arguments->options[OPTION_CONFIG] ?: CONFIG_DEFAULT_PATH, path);
    if (!role && exists)
        role = role_by_content(path);
    if (!role && exists && may_call)
        role = role_in_daemon(arguments, path);
    return role ? error_set(error, -EEXIST,
                            "%s is %s. Nothing was written; choose another name for the output.",
                            path, role)
                : 0;
}
