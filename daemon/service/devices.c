/*
 * After a reload, makes the cache's devices those of the config, one change at a time. New ones
 * come first, unless the cache has no place for them. A device changes its size by leaving and
 * coming back.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/log.h"
#include "device/file_device.h"
#include "service/service.h"

static void fail(struct service *service)
{
    log_error("reload: %s", service->devices.error.text);
    service->devices.are_due = false;
}

static void end_change(struct service *service)
{
    service->devices.is_busy = false;
    epochs_replan(service);
    service_wake(service);
}

static void added(void *context, int result)
{
    struct service *service = context;
    struct store_params *store = &service->cache.params.store;
    struct device *device = service->devices.device;
    if (result == 0) {
        store->devices[store->device_count++] = (struct cache_device){.device = device};
        log_info("cache device %s is added", device->name);
    } else {
        error_set(&service->devices.error, 0, "cannot add cache device %s: %s", device->name,
                  result == -ENOSPC
                      ? "it is too small, or the cache has all the devices or blocks that it can"
                      : strerror(-result));
        fail(service);
        device->close(device);
    }
    end_change(service);
}

static void note_removal(struct service *service, int result)
{
    struct store_params *store = &service->cache.params.store;
    struct device *device = service->devices.device;
    if (result < 0) {
        error_set(&service->devices.error, 0,
                  "cache device %s stays in use, as its dirty data cannot be written back (%s); "
                  "keep it in the config, and see 'nbdcachectl status'",
                  device->name, strerror(-result));
        fail(service);
        return;
    }
    for (unsigned i = 0; i < store->device_count; i++)
        if (store->devices[i].device == device)
            store->devices[i] = store->devices[--store->device_count];
    log_info("cache device %s is drained and out of use", device->name);
    device->close(device);
}

static void add_prepared(struct service *service)
{
    struct device_changes *changes = &service->devices;
    changes->device = changes->newcomer;
    engine_add_device(service->cache.engine, changes->device, changes->prepared.generation, added,
                      service);
}

static void made_place(void *context, int result)
{
    struct service *service = context;
    note_removal(service, result);
    if (result == 0) {
        add_prepared(service);
        return;
    }
    service->devices.newcomer->close(service->devices.newcomer);
    end_change(service);
}

static const struct device_config *config_of(const struct service *service,
                                             const struct device *device)
{
    for (unsigned i = 0; i < service->config->device_count; i++)
        if (strcmp(service->config->devices[i].path, device->name) == 0)
            return &service->config->devices[i];
    return NULL;
}

/* In a cache with all the devices that it can have, one that the config has dropped goes first. */
static bool begin_making_place(struct service *service)
{
    struct device_changes *changes = &service->devices;
    const struct engine_status *cache = &changes->cache;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX && cache->device_count == CACHE_DEVICES_MAX; i++) {
        if (!cache->devices[i].device || config_of(service, cache->devices[i].device))
            continue;
        changes->device = (struct device *)cache->devices[i].device;
        log_info("draining cache device %s, to make a place for %s", changes->device->name,
                 changes->newcomer->name);
        engine_retire_device(service->cache.engine, changes->device, made_place, service);
        return true;
    }
    return false;
}

static void prepare(struct job *job)
{
    struct service *service = CONTAINER_OF(job, struct service, devices.job);
    struct device_changes *changes = &service->devices;
    changes->result = cache_device_prepare(&service->cache, &changes->wanted, &changes->cache,
                                           &changes->prepared, &changes->error);
}

static void prepared(struct job *job)
{
    struct service *service = CONTAINER_OF(job, struct service, devices.job);
    struct device_changes *changes = &service->devices;
    workers_free(changes->thread);
    if (changes->result == 0 && !service->cache.is_closing) {
        changes->newcomer =
            file_device_new(&service->real, &changes->prepared.file, changes->wanted.path);
        changes->newcomer->size_bytes = changes->prepared.size_bytes;
        if (!begin_making_place(service))
            add_prepared(service);
    } else if (changes->result < 0) {
        fail(service);
        end_change(service);
    }
    free(changes->wanted.path);
}

static void begin_adding(struct service *service, const struct device_config *wanted)
{
    struct device_changes *changes = &service->devices;
    changes->wanted = (struct device_config){must_strdup(wanted->path), wanted->size_bytes, NULL};
    changes->thread = workers_new(&service->real, 1);
    changes->job = (struct job){.run = prepare, .done = prepared};
    workers_submit(changes->thread, &changes->job);
}

static void removed(void *context, int result)
{
    struct service *service = context;
    note_removal(service, result);
    end_change(service);
}

static bool is_open(const struct service *service, const char *path)
{
    const struct store_params *store = &service->cache.params.store;
    for (unsigned i = 0; i < store->device_count; i++)
        if (strcmp(store->devices[i].device->name, path) == 0)
            return true;
    return false;
}

static bool is_wanted(const struct service *service, const struct cache_device_status *status)
{
    uint32_t block_bytes = service->devices.cache.block_bytes;
    const struct device_config *wanted = config_of(service, status->device);
    return wanted && (!wanted->size_bytes ||
                      wanted->size_bytes / block_bytes == status->size_bytes / block_bytes);
}

static bool begin_change(struct service *service)
{
    struct device_changes *changes = &service->devices;
    engine_status(service->cache.engine, &changes->cache);
    for (unsigned i = 0; i < service->config->device_count; i++) {
        if (!is_open(service, service->config->devices[i].path)) {
            begin_adding(service, &service->config->devices[i]);
            return true;
        }
    }
    for (unsigned i = 0; i < changes->cache.device_count; i++) {
        const struct cache_device_status *status = &changes->cache.devices[i];
        if (status->device && !is_wanted(service, status)) {
            changes->device = (struct device *)status->device;
            log_info("draining cache device %s; 'nbdcachectl status' shows what is left",
                     changes->device->name);
            engine_remove_device(service->cache.engine, changes->device, removed, service);
            return true;
        }
    }
    return false;
}

void devices_advance(struct service *service)
{
    struct device_changes *changes = &service->devices;
    if (changes->is_busy || !changes->are_due)
        return;
    changes->error.text[0] = '\0';
    changes->is_busy = changes->are_due = !service->is_stopping && begin_change(service);
}
