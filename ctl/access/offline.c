#include "access/offline.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "access/find_config.h"
#include "common/paths.h"
#include "disk/image_format.h"
#include "disk/recovery.h"

int offline_begin_without_cache(struct offline *offline, const struct arguments *arguments,
                                struct error *error)
{
    *offline = (struct offline){0};
    offline->config = find_config(arguments, error);
    if (!offline->config)
        return error->text[0]
                   ? -EINVAL
                   : error_set(error, -EINVAL, "name the cache with -c CONFIG or --cache FILE");
    real_loop_init(&offline->real, offline->config->use_uring);
    offline->cache.real = &offline->real;
    offline->cache.config = offline->config;
    return 0;
}

int offline_begin(struct offline *offline, const struct arguments *arguments, unsigned flags,
                  struct error *error)
{
    int result = offline_begin_without_cache(offline, arguments, error);
    if (result < 0)
        return result;
    if (offline->config->device_count == 0)
        return error_set(error, -EINVAL, "%s names no cache device", offline->config->path);
    return cache_open(&offline->cache, &offline->real, offline->config,
                      flags | (arguments->options[OPTION_SALVAGE] ? CACHE_SALVAGE : 0), error);
}

void offline_end(struct offline *offline)
{
    if (!offline->config)
        return;
    cache_free(&offline->cache);
    real_loop_destroy(&offline->real);
    config_free(offline->config);
}

static int drain_client(struct offline *offline, const char *name, struct error *error)
{
    struct client *client = engine_find_client(offline->cache.engine, name);
    struct recovery recovery = {.binding.cache = &offline->cache};
    recall_lost_writes(client);
    if (describe_lost_writes(client, error))
        return -EIO;
    if (!recovery_is_needed(client))
        return 0;
    recovery_choose_disk(&recovery, offline->config, name,
                         config_find_client(offline->config, name));
    recovery_begin(&recovery, NULL);
    while (!recovery.is_over)
        offline->real.loop.turn(&offline->real.loop);
    /* A disk that cannot be opened is no failure if nothing is owed to it. */
    return recovery.dirty_bytes_after ? error_set(error, -EIO, "client %s keeps its dirty data: %s",
                                                  name, recovery.error.text)
                                      : 0;
}

/* A daemon makes the state directory when it first opens its cache. */
static bool has_never_run(const struct config *config)
{
    return config && access(config->state_dir, F_OK) < 0 && errno == ENOENT;
}

int offline_drain(const struct arguments *arguments, const char *name, struct error *error)
{
    struct offline offline;
    struct error closing;
    int result = offline_begin(&offline, arguments, 0, error);
    if (result == 0)
        result = drain_client(&offline, name, error);
    else if (result == -ENOENT && has_never_run(offline.config))
        result = 0;
    else
        error_append(error, "; ", "client %s is kept, since the cache may hold dirty data of it",
                     name);
    if (offline.cache.engine && cache_close(&offline.cache, &closing) < 0 && result == 0)
        result = error_set(error, -EIO, "%s", closing.text);
    offline_end(&offline);
    return result;
}

/* It takes no lock, as a guest may still use the disk directly. One we cannot read passes. */
static int check_format(const struct client_config *client, struct error *error)
{
    uint8_t start[PAGE_BYTES] = {0};
    int fd = open(client->backing, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return 0;
    bool was_read = read(fd, start, sizeof(start)) >= 0;
    close(fd);
    const char *found = image_format_of(start);
    bool looks_like_qcow2 = found && strcmp(found, "qcow2") == 0;
    if (was_read && is_qcow2(client) && !looks_like_qcow2)
        return error_set(error, -EMEDIUMTYPE, "%s is not a qcow2 image", client->backing);
    if (found && client->format == DISK_FORMAT_UNSTATED)
        return error_set(
            error, -EMEDIUMTYPE, "%s is a %s file, not a raw disk; %s", client->backing, found,
            looks_like_qcow2 ? "give --format qcow2" : "convert it with 'qemu-img convert -O raw'");
    return 0;
}

int offline_check_disk(const struct client_config *client, struct error *error)
{
    struct stat status;
    if (is_uri(client->backing))
        return 0;
    if (stat(client->backing, &status) < 0)
        return error_set(error, -errno, "cannot open %s: %s", client->backing, strerror(errno));
    if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
        return error_set(error, -EINVAL, "%s is neither a file nor a block device",
                         client->backing);
    return check_format(client, error);
}
