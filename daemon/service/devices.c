#include "service/devices.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "common/log.h"
#include "device/file_device.h"

static void fail(struct device_changes *changes)
{
    log_error("%s%s", changes->only_in_place ? "" : "reload: ", changes->error.text);
    changes->are_due = false;
}

static void end_change(struct device_changes *changes)
{
    changes->is_busy = false;
    epochs_replan(changes->epochs);
    runtime_wake(changes->runtime);
}

static void added(void *context, int result)
{
    struct device_changes *changes = context;
    struct store_params *store = &changes->runtime->cache.params.store;
    struct device *device = changes->device;
    if (result == 0) {
        store->devices[store->device_count++] = (struct cache_device){.device = device};
        log_info("cache device %s is added", device->name);
    } else {
        error_set(&changes->error, 0, "cannot add cache device %s: %s", device->name,
                  result == -ENOSPC ? "it is too small, or the cache would have too many devices, "
                                      "or more blocks than it can number or has RAM for"
                                    : strerror(-result));
        fail(changes);
        device->close(device);
    }
    end_change(changes);
}

static void note_removal(struct device_changes *changes, int result)
{
    struct store_params *store = &changes->runtime->cache.params.store;
    struct device *device = changes->device;
    if (result < 0) {
        error_set(&changes->error, 0,
                  "cache device %s stays in use, as its dirty data cannot be written back (%s); "
                  "keep it in the config, and see 'nbdcachectl status'",
                  device->name, strerror(-result));
        fail(changes);
        return;
    }
    for (unsigned i = 0; i < store->device_count; i++)
        if (store->devices[i].device == device)
            store->devices[i] = store->devices[--store->device_count];
    log_info("cache device %s is drained and out of use", device->name);
    device->close(device);
}

static void add_prepared(struct device_changes *changes)
{
    changes->device = changes->newcomer;
    engine_add_device(changes->runtime->cache.engine, changes->device, changes->prepared.generation,
                      added, changes);
}

static void made_place(void *context, int result)
{
    struct device_changes *changes = context;
    note_removal(changes, result);
    if (result == 0) {
        add_prepared(changes);
        return;
    }
    changes->newcomer->close(changes->newcomer);
    end_change(changes);
}

static const struct device_config *config_of(const struct device_changes *changes,
                                             const struct device *device)
{
    for (unsigned i = 0; i < changes->runtime->config->device_count; i++)
        if (strcmp(changes->runtime->config->devices[i].path, device->name) == 0)
            return &changes->runtime->config->devices[i];
    return NULL;
}

/* In a cache with all the devices that it can have, one that the config has dropped goes first. */
static bool begin_making_place(struct device_changes *changes)
{
    const struct engine_status *cache = &changes->cache;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX && cache->device_count == CACHE_DEVICES_MAX; i++) {
        if (!cache->devices[i].device || config_of(changes, cache->devices[i].device))
            continue;
        changes->device = (struct device *)cache->devices[i].device;
        log_info("draining cache device %s, to make a place for %s", changes->device->name,
                 changes->newcomer->name);
        engine_retire_device(changes->runtime->cache.engine, changes->device, made_place, changes);
        return true;
    }
    return false;
}

static void prepare(struct job *job)
{
    struct device_changes *changes = CONTAINER_OF(job, struct device_changes, job);
    changes->result = cache_device_prepare(&changes->runtime->cache, &changes->wanted,
                                           &changes->cache, &changes->prepared, &changes->error);
}

static void prepared(struct job *job)
{
    struct device_changes *changes = CONTAINER_OF(job, struct device_changes, job);
    workers_free(changes->thread);
    if (changes->result == 0 && !changes->runtime->cache.is_closing) {
        changes->newcomer =
            file_device_new(&changes->runtime->real, &changes->prepared.file, changes->wanted.path);
        changes->newcomer->size_bytes = changes->prepared.size_bytes;
        if (!begin_making_place(changes))
            add_prepared(changes);
    } else if (changes->result < 0) {
        fail(changes);
        end_change(changes);
    }
    free(changes->wanted.path);
}

static void begin_adding(struct device_changes *changes, const struct device_config *wanted)
{
    changes->wanted = (struct device_config){must_strdup(wanted->path), wanted->size_bytes, NULL};
    changes->thread = workers_new(&changes->runtime->real, 1);
    changes->job = (struct job){.run = prepare, .done = prepared};
    workers_submit(changes->thread, &changes->job);
}

static void removed(void *context, int result)
{
    struct device_changes *changes = context;
    note_removal(changes, result);
    end_change(changes);
}

static bool is_open(const struct device_changes *changes, const char *path)
{
    const struct store_params *store = &changes->runtime->cache.params.store;
    for (unsigned i = 0; i < store->device_count; i++)
        if (strcmp(store->devices[i].device->name, path) == 0)
            return true;
    return false;
}

static void begin_removing(struct device_changes *changes)
{
    log_info("draining cache device %s; 'nbdcachectl status' shows what is left",
             changes->device->name);
    engine_remove_device(changes->runtime->cache.engine, changes->device, removed, changes);
}

static void resized(void *context, int result)
{
    struct device_changes *changes = context;
    if (result == -ERANGE && !changes->only_in_place && !changes->runtime->is_stopping) {
        log_info("cache device %s cannot take its new size in place", changes->device->name);
        begin_removing(changes);
        return;
    }
    if (result < 0) {
        changes->error = changes->size_change.error;
        fail(changes);
    }
    end_change(changes);
}

static bool begin_resizing(struct device_changes *changes, bool may_shrink)
{
    struct runtime *runtime = changes->runtime;
    for (unsigned i = 0; i < changes->cache.device_count; i++) {
        const struct cache_device_status *status = &changes->cache.devices[i];
        const struct device_config *config =
            status->device ? config_of(changes, status->device) : NULL;
        uint64_t size_bytes =
            config ? size_change_wanted(status, config, changes->cache.block_bytes) : 0;
        if (!size_bytes || (size_bytes < status->size_bytes && !may_shrink) ||
            (changes->only_in_place &&
             engine_check_resize(runtime->cache.engine, status->device, size_bytes) == -ERANGE))
            continue;
        changes->device = (struct device *)status->device;
        size_change_begin(&changes->size_change, runtime, status, size_bytes, resized, changes);
        return true;
    }
    return false;
}

static bool is_at_its_path(const struct device *device)
{
    struct stat held, named;
    return fstat(file_of_device((struct device *)device)->buffered, &held) == 0 &&
           stat(device->name, &named) == 0 && held.st_dev == named.st_dev &&
           held.st_ino == named.st_ino;
}

/* A mirror's device that has failed or was replaced leaves, and what is at its path joins empty. */
static bool takes_renewal(struct device_changes *changes, const struct cache_device_status *status)
{
    if (changes->cache.mirror == MIRROR_OFF || changes->renewals_left == 0 ||
        (status->state != CACHE_DEVICE_FAILED && is_at_its_path(status->device)))
        return false;
    changes->renewals_left--;
    return true;
}

static bool begin_change(struct device_changes *changes)
{
    const struct config *config = changes->runtime->config;
    engine_status(changes->runtime->cache.engine, &changes->cache);
    for (unsigned i = 0; i < config->device_count && !changes->only_in_place; i++) {
        if (!is_open(changes, config->devices[i].path)) {
            begin_adding(changes, &config->devices[i]);
            return true;
        }
    }
    for (unsigned i = 0; i < changes->cache.device_count && !changes->only_in_place; i++) {
        changes->device = (struct device *)changes->cache.devices[i].device;
        if (changes->device && takes_renewal(changes, &changes->cache.devices[i])) {
            begin_removing(changes);
            return true;
        }
    }
    if (begin_resizing(changes, false) || begin_resizing(changes, true))
        return true;
    for (unsigned i = 0; i < changes->cache.device_count && !changes->only_in_place; i++) {
        changes->device = (struct device *)changes->cache.devices[i].device;
        if (changes->device && !config_of(changes, changes->device)) {
            begin_removing(changes);
            return true;
        }
    }
    return false;
}

void devices_advance(struct device_changes *changes)
{
    if (changes->is_busy || !changes->are_due)
        return;
    changes->error.text[0] = '\0';
    changes->is_busy = changes->are_due = !changes->runtime->is_stopping && begin_change(changes);
    if (!changes->is_busy && !changes->only_in_place)
        cache_warn_of_shared_disk(&changes->runtime->cache, changes->runtime->config);
}

void devices_init(struct device_changes *changes, struct runtime *runtime, struct epochs *epochs)
{
    *changes = (struct device_changes){.runtime = runtime, .epochs = epochs};
}

void devices_follow_config(struct device_changes *changes)
{
    changes->are_due = true;
    changes->renewals_left = changes->runtime->config->device_count;
    changes->only_in_place = false;
}

void devices_follow_sizes(struct device_changes *changes)
{
    if (changes->are_due || changes->is_busy)
        return;
    changes->are_due = changes->only_in_place = true;
    devices_advance(changes);
}
