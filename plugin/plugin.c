/* The nbdkit plugin: passes each request to nbdcached, and has no cache logic of its own. */
#include <dirent.h>
#include <stdlib.h>
#include <string.h>

#define NBDKIT_API_VERSION 2
#include <nbdkit-plugin.h>

#include "common/bounds.h"
#include "connection.h"
#include "keeper.h"
#include "order.h"
#include "origin.h"

#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL
#define DEFAULT_RUN_DIR "/run/nbdcache"
#define DEFAULT_TIMEOUT_S 60

static struct settings settings = {
    .timeout_s = DEFAULT_TIMEOUT_S, .lifeline = -1, .door = -1, .hatch = -1};

static bool is_client_name(const char *name)
{
    return name[0] && strlen(name) <= CLIENT_NAME_MAX && !strchr(name, '/');
}

static int nbdcache_config(const char *key, const char *value)
{
    if (strcmp(key, "run_dir") == 0) {
        free(settings.run_dir);
        settings.run_dir = nbdkit_absolute_path(value);
        return settings.run_dir ? 0 : -1;
    }
    if (strcmp(key, "timeout") == 0)
        return nbdkit_parse_unsigned(key, value, &settings.timeout_s);
    if (strcmp(key, "lifeline") == 0)
        return nbdkit_parse_int(key, value, &settings.lifeline);
    if (strcmp(key, "door") == 0)
        return nbdkit_parse_int(key, value, &settings.door);
    if (strcmp(key, "hatch") == 0)
        return nbdkit_parse_int(key, value, &settings.hatch);
    if (strcmp(key, "may_read") == 0) {
        settings.readable = value;
        return 0;
    }
    if (strcmp(key, "client") != 0) {
        nbdkit_error("unknown parameter '%s'; there are client, run_dir and timeout", key);
        return -1;
    }
    if (!is_client_name(value)) {
        nbdkit_error("'%s' is not the name of a client", value);
        return -1;
    }
    settings.client = value;
    return 0;
}

static int nbdcache_config_complete(void)
{
    settings.pid_namespace = own_pid_namespace();
    if (settings.door >= 0)
        settings.lifeline = settings.door;
    return settings.run_dir ? 0 : nbdcache_config("run_dir", DEFAULT_RUN_DIR);
}

static void nbdcache_unload(void)
{
    free(settings.run_dir);
}

static int nbdcache_after_fork(void)
{
    return settings.lifeline < 0 ? 0 : keeper_start(&settings);
}

static int nbdcache_preconnect(int readonly)
{
    (void)readonly;
    keeper_note_arrival();
    return 0;
}

static int nbdcache_list_exports(int readonly, int is_tls, struct nbdkit_exports *exports)
{
    (void)readonly, (void)is_tls;
    if (settings.client)
        return nbdkit_add_export(exports, settings.client, NULL);
    const char *path = nbdkit_printf_intern("%s/" RING_DIRECTORY, settings.run_dir);
    DIR *directory = path ? opendir(path) : NULL;
    int result = 0;
    for (struct dirent *entry; directory && result == 0 && (entry = readdir(directory));) {
        char *suffix = strrchr(entry->d_name, '.');
        if (suffix && strcmp(suffix, SOCKET_SUFFIX) == 0) {
            *suffix = '\0';
            result = nbdkit_add_export(exports, entry->d_name, NULL);
        }
    }
    if (directory)
        closedir(directory);
    return result;
}

static const char *nbdcache_default_export(int readonly, int is_tls)
{
    (void)readonly, (void)is_tls;
    return settings.client ? settings.client : "";
}

static void *nbdcache_open(int readonly)
{
    const char *name = nbdkit_export_name();
    (void)readonly;
    if (name && !name[0] && settings.client)
        name = settings.client;
    if (!name || !is_client_name(name) || (settings.client && strcmp(name, settings.client) != 0)) {
        nbdkit_error("there is no export of that name");
        return NULL;
    }
    return connection_open(&settings, name);
}

static void nbdcache_close(void *handle)
{
    connection_close(handle);
}

static const struct ring_greeting *greeting_of(void *handle)
{
    return &((struct connection *)handle)->greeting;
}

static int64_t nbdcache_get_size(void *handle)
{
    return (int64_t)greeting_of(handle)->size_bytes;
}

static int nbdcache_block_size(void *handle, uint32_t *minimum, uint32_t *preferred,
                               uint32_t *maximum)
{
    *minimum = 1;
    *preferred = greeting_of(handle)->block_bytes;
    *maximum = PAYLOAD_BYTES_MAX;
    return 0;
}

static int nbdcache_can_write(void *handle)
{
    return !greeting_of(handle)->read_only;
}

static int yes(void *handle)
{
    (void)handle;
    return 1;
}

static int nbdcache_can_fua(void *handle)
{
    (void)handle;
    return NBDKIT_FUA_NATIVE;
}

static int nbdcache_can_cache(void *handle)
{
    (void)handle;
    return NBDKIT_CACHE_NATIVE;
}

static uint16_t ring_flags(enum ring_command command, uint32_t flags)
{
    return (flags & NBDKIT_FLAG_FUA ? RING_FUA : 0) |
           (flags & NBDKIT_FLAG_FAST_ZERO ? RING_FAST_ZERO : 0) |
           (command == RING_ZERO && !(flags & NBDKIT_FLAG_MAY_TRIM) ? RING_NO_HOLE : 0);
}

static int call(void *handle, enum ring_command command, uint32_t count, uint64_t offset,
                uint32_t flags)
{
    return connection_call(
        handle, (struct ring_descriptor){offset, count, command, ring_flags(command, flags)}, NULL,
        NULL);
}

/* FUA on the last piece covers the others, since the daemon flushes the whole disk for it. */
static int transfer(void *handle, const uint8_t *in, uint8_t *out, uint32_t count, uint64_t offset,
                    uint32_t flags)
{
    enum ring_command command = in ? RING_WRITE : RING_READ;
    for (uint32_t done = 0, length; done < count; done += length) {
        length = count - done;
        if (length > RING_SLOT_BYTES)
            length = (uint32_t)(RING_SLOT_BYTES - (offset + done) % BLOCK_BYTES_MAX);
        struct ring_descriptor descriptor = {offset + done, length, command,
                                             done + length == count ? ring_flags(command, flags)
                                                                    : 0};
        if (connection_call(handle, descriptor, in ? in + done : NULL, out ? out + done : NULL) < 0)
            return -1;
    }
    return 0;
}

static int change_disk(struct connection *connection, enum ring_command command, const void *data,
                       uint32_t count, uint64_t offset, uint32_t flags)
{
    struct change change = {.disk = connection->path, .offset = offset, .length = count};
    order_enter(&change);
    int result = data ? transfer(connection, data, NULL, count, offset, flags)
                      : call(connection, command, count, offset, flags);
    order_leave(&change);
    return result;
}

static int nbdcache_pread(void *handle, void *data, uint32_t count, uint64_t offset, uint32_t flags)
{
    return transfer(handle, NULL, data, count, offset, flags);
}

static int nbdcache_pwrite(void *handle, const void *data, uint32_t count, uint64_t offset,
                           uint32_t flags)
{
    return change_disk(handle, RING_WRITE, data, count, offset, flags);
}

static int nbdcache_flush(void *handle, uint32_t flags)
{
    return call(handle, RING_FLUSH, 0, 0, flags);
}

static int nbdcache_trim(void *handle, uint32_t count, uint64_t offset, uint32_t flags)
{
    return change_disk(handle, RING_TRIM, NULL, count, offset, flags);
}

static int nbdcache_zero(void *handle, uint32_t count, uint64_t offset, uint32_t flags)
{
    return change_disk(handle, RING_ZERO, NULL, count, offset, flags);
}

static int nbdcache_cache(void *handle, uint32_t count, uint64_t offset, uint32_t flags)
{
    return call(handle, RING_CACHE, count, offset, flags);
}

static int nbdcache_extents(void *handle, uint32_t count, uint64_t offset, uint32_t flags,
                            struct nbdkit_extents *extents)
{
    struct extent_list list;
    (void)flags;
    if (connection_call(handle, (struct ring_descriptor){offset, count, RING_EXTENTS, 0}, NULL,
                        &list) < 0)
        return -1;
    for (uint32_t i = 0; i < min_u64(list.count, EXTENTS_MAX); i++) {
        if (nbdkit_add_extent(extents, offset, list.extents[i].length, list.extents[i].flags) < 0)
            return -1;
        offset += list.extents[i].length;
    }
    return 0;
}

_Static_assert(EXTENT_HOLE == NBDKIT_EXTENT_HOLE && EXTENT_ZERO == NBDKIT_EXTENT_ZERO,
               "extent flags pass unchanged");

static struct nbdkit_plugin plugin = {
    .name = "nbdcache",
    .longname = "nbdkit nbdcache plugin",
    .version = NBDCACHE_VERSION,
    .description = "Serves the disks of a running nbdcached.",
    .config_help = "client=NAME   The disk to serve (default: all, by export name).\n"
                   "run_dir=DIR   The daemon's run_dir (default: " DEFAULT_RUN_DIR ").\n"
                   "timeout=SECS  How long requests wait for a daemon that restarts (default: 60).",
    .magic_config_key = "client",
    .config = nbdcache_config,
    .config_complete = nbdcache_config_complete,
    .unload = nbdcache_unload,
    .after_fork = nbdcache_after_fork,
    .preconnect = nbdcache_preconnect,
    .list_exports = nbdcache_list_exports,
    .default_export = nbdcache_default_export,
    .open = nbdcache_open,
    .close = nbdcache_close,
    .get_size = nbdcache_get_size,
    .block_size = nbdcache_block_size,
    .can_write = nbdcache_can_write,
    .can_multi_conn = yes,
    .can_fast_zero = yes,
    .can_fua = nbdcache_can_fua,
    .can_cache = nbdcache_can_cache,
    .pread = nbdcache_pread,
    .pwrite = nbdcache_pwrite,
    .flush = nbdcache_flush,
    .trim = nbdcache_trim,
    .zero = nbdcache_zero,
    .cache = nbdcache_cache,
    .extents = nbdcache_extents,
};

struct nbdkit_plugin *plugin_init(void);
NBDKIT_REGISTER_PLUGIN(plugin)
