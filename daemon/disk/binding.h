/*
 * Joins a client to its backing disk, if that is the disk its cached data belongs to, and parts
 * them again. All that may block runs on a thread of the binding's own.
 */
#pragma once

#include "device/workers.h"
#include "disk/backing.h"
#include "disk/cache.h"

struct binding {
    struct cache *cache;
    struct client_config config; /* the caller's to set while it is closed */
    bool force;                  /* take this disk for the right one, whatever speaks against it */
    struct client *client;       /* while it is open */
    struct error error;

    struct device *device;
    struct backing backing;
    struct workers *workers;
    struct job job;
    client_callback *done;
    void *context;
    int result;

    /* For the thread, which must not ask the engine. */
    struct claim claim;
    struct disk_record known, *others_dirty;
    size_t other_count;
    bool is_known;
    uint64_t dirty_bytes;
    const char *why_cold;
};

/* On failure `error` says why. Only -ENOTCONN is likely to pass by itself. */
void binding_open(struct binding *binding, client_callback *done, void *context);
/* Detaches the client. It is closed afterwards even if the result is an error. */
void binding_close(struct binding *binding, client_callback *done, void *context);

uint64_t client_dirty_bytes(const struct client *client);
