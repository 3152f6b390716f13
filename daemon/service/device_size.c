#include "service/device_size.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "common/log.h"
#include "common/units.h"
#include "device/file_device.h"
#include "device/workers.h"
#include "disk/cache/reserve.h"

/* Another program may have changed it. No request uses the descriptor's position. */
static uint64_t length_now(const struct file *file)
{
    off_t length = lseek(file->buffered, 0, SEEK_END);
    return length < 0 ? file->size_bytes : (uint64_t)length;
}

uint64_t size_change_wanted(const struct cache_device_status *status,
                            const struct device_config *config, uint32_t block_bytes)
{
    const struct file *file = file_of_device((struct device *)status->device);
    uint64_t length = length_now(file), blocks = status->size_bytes / block_bytes;
    bool is_online = status->state == CACHE_DEVICE_ONLINE;
    if (!config->size_bytes)
        return is_online && length / block_bytes > blocks ? length : 0;
    if (config->size_bytes / block_bytes != blocks)
        return config->size_bytes;
    bool is_too_long = !file->is_block_device && length / block_bytes > blocks;
    return is_online && is_too_long ? status->size_bytes : 0;
}

static struct size_change *change_of(struct job *job)
{
    return CONTAINER_OF(job, struct size_change, job);
}

static void run_on_thread(struct size_change *change, void (*run)(struct job *job),
                          void (*done)(struct job *job))
{
    change->thread = workers_new(&change->runtime->real, 1);
    change->job = (struct job){.run = run, .done = done};
    workers_submit(change->thread, &change->job);
}

/* False if the cache has closed meanwhile. */
static bool take_length(struct size_change *change)
{
    workers_free(change->thread);
    file_of_device(change->device)->size_bytes = change->file.size_bytes;
    return !change->runtime->cache.is_closing;
}

static void cut_file(struct job *job)
{
    struct size_change *change = change_of(job);
    struct error error;
    if (file_is_regular(&change->file) && change->file.size_bytes > change->length_bytes &&
        reserve_less(&change->file, change->device->name, change->length_bytes, &error) < 0 &&
        change->result == 0) {
        change->result = -EIO;
        change->error = error;
    }
}

static void file_is_cut(struct job *job)
{
    struct size_change *change = change_of(job);
    if (take_length(change))
        change->done(change->context, change->result);
}

static void explain(struct size_change *change)
{
    const char *cause = strerror(-change->result);
    if (change->result == -ENOSPC)
        cause = "the cache would have more blocks than it can number, or than this machine has RAM "
                "for; use a larger block size";
    else if (change->result == -ERANGE)
        cause = "it cannot take that size in place; a reload drains it and formats it anew";
    else if (change->result == -ENOTCONN)
        cause = "it has dirty data for a disk that is not open; see 'nbdcachectl status'";
    else if (change->result == -EBADMSG)
        cause = "it has dirty data that cannot be read; see 'nbdcachectl status'";
    error_set(&change->error, 0, "cannot change cache device %s from %s to %s: %s",
              change->device->name, size_text(change->old_bytes).text,
              size_text(change->new_bytes).text, cause);
}

static void engine_is_done(void *context, int result)
{
    struct size_change *change = context;
    change->result = result;
    if (result == 0) {
        change->length_bytes = change->new_bytes;
        log_info("cache device %s now has %s", change->device->name,
                 size_text(change->new_bytes).text);
    } else {
        explain(change);
    }
    /* A device that has failed may come back with either size. */
    if (result == -EIO)
        change->length_bytes = UINT64_MAX;
    change->device->size_bytes = result == 0 ? change->new_bytes : change->old_bytes;
    run_on_thread(change, cut_file, file_is_cut);
}

static void grow_file(struct job *job)
{
    struct size_change *change = change_of(job);
    const char *path = change->device->name;
    if (change->file.is_block_device && change->file.size_bytes < change->new_bytes)
        change->result =
            error_set(&change->error, -EINVAL, "%s has only %s; lower its size, or leave that out",
                      path, size_text(change->file.size_bytes).text);
    else if (change->result == 0 && !change->file.is_block_device &&
             change->new_bytes > change->old_bytes)
        change->result =
            reserve_more(&change->file, path, change->old_bytes, change->new_bytes, &change->error);
}

static void file_has_grown(struct job *job)
{
    struct size_change *change = change_of(job);
    if (!take_length(change))
        return;
    if (change->result < 0) {
        change->done(change->context, change->result);
    } else if (change->new_bytes == change->old_bytes) {
        engine_is_done(change, 0);
    } else {
        change->device->size_bytes = max_u64(change->old_bytes, change->new_bytes);
        engine_resize_device(change->runtime->cache.engine, change->device, change->new_bytes,
                             engine_is_done, change);
    }
}

void size_change_begin(struct size_change *change, struct runtime *runtime,
                       const struct cache_device_status *status, uint64_t size_bytes,
                       client_callback *done, void *context)
{
    struct device *device = (struct device *)status->device;
    *change = (struct size_change){.runtime = runtime,
                                   .device = device,
                                   .old_bytes = status->size_bytes,
                                   .new_bytes = size_bytes,
                                   .done = done,
                                   .context = context,
                                   .file = *file_of_device(device)};
    change->length_bytes = length_now(&change->file);
    change->file.size_bytes = change->length_bytes;
    if (size_bytes != status->size_bytes)
        change->result = engine_check_resize(runtime->cache.engine, device, size_bytes);
    if (change->result < 0)
        explain(change);
    run_on_thread(change, grow_file, file_has_grown);
}
