/*
 * Opens the cache that a config describes: it opens and locks the devices, and starts the engine on
 * them. The daemon and the commands that work on a stopped cache both use it.
 */
#pragma once

#include "config/config.h"
#include "device/file.h"
#include "device/real_loop.h"

enum cache_flag {
    CACHE_CREATE = 1 << 0,       /* make, format and resize devices as the config says */
    CACHE_FORCE_FORMAT = 1 << 1, /* even over other data */
    CACHE_INSPECT = 1 << 2,
    CACHE_SALVAGE = 1 << 3,
};

struct cache {
    struct real_loop *real;
    const struct config *config; /* must outlive it */
    struct engine_params params; /* set `observe` before opening, if wanted */
    struct engine *engine;
    bool is_closing; /* a disk that opens or closes now is too late */
};

/* Blocks, and turns the loop. */
int cache_open(struct cache *cache, struct real_loop *real, const struct config *config,
               unsigned flags, struct error *error);
int cache_close(struct cache *cache, struct error *error);
/* Logs a warning if the config asks for a mirror, and two of the devices are on one disk. */
void cache_warn_of_shared_disk(const struct cache *cache, const struct config *config);
/* Keeps its devices locked across a restart in place. */
void cache_keep_locks(const struct cache *cache);
/* After cache_close, with no request in flight. */
void cache_free(struct cache *cache);

/* cache_device.c: opens one device, and says whether it may be formatted. */
int cache_device_open(const struct cache *cache, const struct device_config *config, unsigned flags,
                      struct cache_device *opened, struct error *error);
/* Only reads. It fails if a start would refuse the device for what it holds. */
int cache_device_examine(const struct file *file, const char *path, bool force_format,
                         struct error *error);
int cache_device_resize(struct device *device, uint64_t size_bytes, struct error *error);

struct prepared_device {
    struct file file;
    uint64_t size_bytes, generation;
};

/* Makes a device ready to join the running cache. It blocks, and does not turn the loop. */
int cache_device_prepare(const struct cache *cache, const struct device_config *config,
                         const struct engine_status *status, struct prepared_device *prepared,
                         struct error *error);
