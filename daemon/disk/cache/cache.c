#include "disk/cache/cache.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

#include "common/log.h"
#include "common/paths.h"
#include "common/progress.h"
#include "common/units.h"
#include "device/file_device.h"
#include "disk/locks.h"

/* The slots begin at a multiple of this, and SSDs erase no less at a time. */
#define TRIM_BYTES MIB

static bool is_gone(int result)
{
    return result == -ENOENT || result == -ENXIO || result == -ENODEV;
}

/*
 * A dead SSD may also have the size 0, which gives -EINVAL. A lock or a permission is no fault of
 * the device, and must not cost a mirror its second half.
 */
static bool is_broken(int result)
{
    return result == -EIO || result == -EMEDIUMTYPE || result == -ENOMEDIUM || result == -EROFS ||
           result == -EUCLEAN || result == -ENOSPC || result == -EINVAL;
}

/* `left_out` says why a mirror goes on without a device. */
static int open_devices(struct cache *cache, unsigned flags, struct error *left_out,
                        struct error *error)
{
    const struct config *config = cache->config;
    struct store_params *store = &cache->params.store;
    for (unsigned i = 0; i < config->device_count; i++) {
        int result = cache_device_open(cache, &config->devices[i], flags,
                                       &store->devices[store->device_count], error);
        if (result == 0) {
            store->device_count++;
            continue;
        }
        bool is_dispensable = is_gone(result) || (config->engine.is_mirrored && is_broken(result));
        if (!is_dispensable || (store->device_count == 0 && i + 1 == config->device_count))
            return result;
        log_error("%s; going on without it", error->text);
        if (config->engine.is_mirrored) {
            store->must_exist = true;
            *left_out = *error;
        }
    }
    return 0;
}

static int open_rescue(struct cache *cache, unsigned flags, struct error *error)
{
    const char *path = cache->config->rescue_path;
    bool inspects = flags & CACHE_INSPECT;
    struct file file;
    if (inspects && access(path, F_OK) < 0 && errno == ENOENT)
        return 0;
    int result = inspects ? 0 : make_directories(cache->config->state_dir, 0700);
    if (result < 0)
        return error_set(error, result, "cannot make %s: %s; set state_dir to a directory of yours",
                         cache->config->state_dir, strerror(-result));
    result =
        file_open(&file, path, FILE_NO_DIRECT | (inspects ? FILE_READ_ONLY : FILE_CREATE), error);
    if (result < 0)
        return result;
    if (lock_file(&file, inspects, NS_PER_S) < 0) {
        file_close(&file);
        return error_set(error, -EBUSY,
                         "%s is in use by another nbdcached; give each its own state_dir", path);
    }
    sync_directory_of(path);
    cache->params.store.rescue = file_device_new(cache->real, &file, path);
    return 0;
}

static void show_recovery(void *progress, uint64_t done_bytes, uint64_t total_bytes)
{
    progress_show(progress, done_bytes, total_bytes);
}

static int open_engine(struct cache *cache, struct error *error)
{
    struct store_params *store = &cache->params.store;
    INVARIANT(getrandom(&store->seed, sizeof(store->seed), 0) == sizeof(store->seed));
    struct progress progress = progress_begin_logged("reading the cache's journal");
    store->recovering = show_recovery;
    store->recovering_context = &progress;
    int result = engine_open(&cache->params, &cache->engine, error);
    store->recovering = NULL;
    store->recovering_context = NULL;
    if (result == -EUCLEAN)
        error_append(error, ", ",
                     "so its dirty data may be incomplete. 'nbdcachectl recover --salvage' writes "
                     "back what is left, some of which may be old");
    if (result == -EMEDIUMTYPE)
        error_append(error, "; ", "to drop all that it held, start once with --force-format");
    return result;
}

static uint64_t wanted_bytes(const struct cache *cache, const struct cache_device_status *status)
{
    for (unsigned i = 0; i < cache->config->device_count && status->device; i++)
        if (strcmp(cache->config->devices[i].path, status->device->name) == 0)
            return cache->config->devices[i].size_bytes;
    return 0;
}

/* A size that a device can take in place is left to the running daemon. */
static bool has_other_shape(const struct cache *cache, const struct engine_status *status)
{
    for (unsigned i = 0; i < status->device_count; i++) {
        uint64_t wanted = wanted_bytes(cache, &status->devices[i]);
        if (wanted &&
            wanted / status->block_bytes != status->devices[i].size_bytes / status->block_bytes &&
            engine_check_resize(cache->engine, status->devices[i].device, wanted) == -ERANGE)
            return true;
    }
    return status->block_bytes != cache->config->block_bytes;
}

/* After a clean stop with nothing dirty, no disk depends on this cache. */
static int reshape(struct cache *cache, struct error *error)
{
    struct engine_status status;
    engine_status(cache->engine, &status);
    if (!has_other_shape(cache, &status))
        return 0;
    if (status.dirty_bytes || (!status.was_stopped_cleanly && !status.was_formatted)) {
        log_warning("the new size or block size needs a format, so it has not taken effect; stop "
                    "the daemon, which drains it, and start it again");
        return 0;
    }
    log_info("the cache's size or block size has changed; formatting it anew");
    int result = engine_close(cache->engine, error);
    engine_free(cache->engine);
    cache->engine = NULL;
    for (unsigned i = 0; i < status.device_count && result == 0; i++) {
        struct device *device = (struct device *)status.devices[i].device;
        uint64_t wanted = wanted_bytes(cache, &status.devices[i]);
        result = device ? store_erase(device, error) : 0;
        if (result == 0 && wanted)
            result = cache_device_resize(device, wanted, error);
    }
    return result == 0 ? open_engine(cache, error) : result;
}

static bool is_member(const struct engine_status *status, const struct device *device)
{
    for (unsigned i = 0; i < status->device_count; i++)
        if (status->devices[i].device == device)
            return true;
    return false;
}

/* A reload can then add whatever is put in their place. */
static void close_left_out(struct cache *cache)
{
    struct store_params *store = &cache->params.store;
    struct engine_status status;
    engine_status(cache->engine, &status);
    for (unsigned i = store->device_count; i-- > 0;) {
        struct device *device = store->devices[i].device;
        if (is_member(&status, device))
            continue;
        store->devices[i] = store->devices[--store->device_count];
        device->close(device);
    }
}

void cache_warn_of_shared_disk(const struct cache *cache, const struct config *config)
{
    const struct store_params *store = &cache->params.store;
    for (unsigned i = 0; i < store->device_count && config->engine.is_mirrored; i++) {
        for (unsigned j = 0; j < i; j++) {
            const struct device *one = store->devices[j].device, *other = store->devices[i].device;
            if (!one->medium || one->medium != other->medium)
                continue;
            log_warning("cache devices %s and %s are on the same disk, so the mirror will not "
                        "survive that disk's death; move one to another disk",
                        one->name, other->name);
            break;
        }
    }
}

int cache_open(struct cache *cache, struct real_loop *real, const struct config *config,
               unsigned flags, struct error *error)
{
    cache->real = real;
    cache->config = config;
    cache->params.settings = config->engine;
    cache->params.trim_bytes = flags & CACHE_CREATE ? TRIM_BYTES : 0;
    cache->params.store = (struct store_params){.loop = &real->loop,
                                                .block_bytes = config->block_bytes,
                                                .inspect = flags & CACHE_INSPECT,
                                                .salvage = flags & CACHE_SALVAGE};
    struct error left_out = {0};
    int result = open_devices(cache, flags, &left_out, error);
    if (result == 0)
        result = open_rescue(cache, flags, error);
    if (result == 0)
        result = open_engine(cache, error);
    if (result == -ENOMEDIUM && cache->params.store.must_exist)
        *error = left_out;
    cache->params.store.must_exist = false;
    if (result == 0)
        close_left_out(cache);
    if (result == 0 && (flags & CACHE_CREATE)) {
        cache_warn_of_shared_disk(cache, config);
        result = reshape(cache, error);
    }
    if (result < 0)
        cache_free(cache);
    return result;
}

int cache_close(struct cache *cache, struct error *error)
{
    cache->is_closing = true;
    return engine_close(cache->engine, error);
}

static void keep_lock(const struct device *device)
{
    const struct file *file = device ? file_of_device((struct device *)device) : NULL;
    if (file)
        file_keep(file, "", device->name);
}

void cache_keep_locks(const struct cache *cache)
{
    struct engine_status status;
    engine_status(cache->engine, &status);
    for (unsigned i = 0; i < status.device_count; i++)
        keep_lock(status.devices[i].device);
    keep_lock(cache->params.store.rescue);
}

void cache_free(struct cache *cache)
{
    struct store_params *store = &cache->params.store;
    if (cache->engine)
        engine_free(cache->engine);
    for (unsigned i = 0; i < store->device_count; i++)
        store->devices[i].device->close(store->devices[i].device);
    if (store->rescue)
        store->rescue->close(store->rescue);
    *cache = (struct cache){0};
}
