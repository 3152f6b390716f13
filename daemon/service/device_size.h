/*
 * Changes the size of one cache device in place. A file grows before the engine uses the space, and
 * is cut only after the engine has durably given it up. So a crash leaves at worst a file that is
 * too long, which the next start sees to. The file's length changes on a thread.
 */
#pragma once

#include "service/runtime.h"

struct size_change {
    struct runtime *runtime;
    struct device *device;
    uint64_t old_bytes, new_bytes; /* as the engine has them */
    client_callback *done;
    void *context;
    int result;
    struct error error;

    struct workers *thread;
    struct job job;
    struct file file;      /* the thread's copy */
    uint64_t length_bytes; /* to which the file is to be cut */
};

/* The size that the device should be given, or 0 if there is nothing to do. */
uint64_t size_change_wanted(const struct cache_device_status *status,
                            const struct device_config *config, uint32_t block_bytes);
/* After a failure `error` has the message. -ERANGE means that it cannot be done in place. */
void size_change_begin(struct size_change *change, struct runtime *runtime,
                       const struct cache_device_status *status, uint64_t size_bytes,
                       client_callback *done, void *context);
