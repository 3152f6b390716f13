/* A raw image in a local file, or a block device. It is known by its file, and used through it. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/memory.h"
#include "device/file_device.h"
#include "disk/backing/kinds.h"
#include "disk/image_format.h"
#include "disk/locks.h"

static bool accepts_any(const struct client_config *config)
{
    (void)config;
    return true;
}

int backing_open_file(struct backing *backing, struct error *error)
{
    const char *path = backing->config->backing;
    int result = file_open(&backing->file, path,
                           (backing->read_only ? FILE_READ_ONLY : 0) |
                               (backing->use_direct ? 0 : FILE_NO_DIRECT),
                           error);
    if (result < 0)
        return result;
    result = lock_file(&backing->file, backing->read_only, backing->lock_patience_ns);
    if (result < 0)
        return error_set(error, result, "%s is locked by %s; stop that first", path,
                         result == -EBUSY ? "another nbdcached or another client"
                                          : "qemu or one of its tools");
    backing->record.size_bytes = backing->file.size_bytes;
    identify_file(&backing->file, path, backing->record.identity);
    backing->times = file_times_kind(&backing->file);
    return 0;
}

static void close_file(struct backing *backing)
{
    file_close(&backing->file);
}

static int read_file(struct backing *backing, uint64_t offset, uint32_t length, void *data)
{
    return file_read(&backing->file, offset, length, data);
}

static bool is_open(const struct backing *backing)
{
    return file_is_open(&backing->file);
}

static int check_format(struct backing *backing, struct error *error)
{
    uint8_t *page = must_alloc_pages(PAGE_BYTES);
    int result = file_read(&backing->file, 0, PAGE_BYTES, page);
    const char *format = result == 0 ? image_format_of(page) : NULL;
    free(page);
    if (result < 0)
        return error_set(error, -EIO,
                         "cannot read the start of %s to see whether it is a raw disk: %s. Check "
                         "the disk; if it is raw for certain, set format = \"raw\"",
                         backing->config->backing, strerror(-result));
    if (!format)
        return 0;
    if (strcmp(format, "nbdcache") == 0)
        return error_set(error, -EMEDIUMTYPE,
                         "%s is a cache, not a raw disk. Were the cache and the disk swapped? If "
                         "the guest is to see these very bytes, set format = \"raw\"",
                         backing->config->backing);
    if (strcmp(format, "qcow2") == 0)
        return error_set(error, -EMEDIUMTYPE,
                         "%s is a qcow2 file, not a raw disk. Set format = \"qcow2\" (or give "
                         "--format qcow2), or convert it with 'qemu-img convert -O raw'; if the "
                         "guest is to see these very bytes, set format = \"raw\"",
                         backing->config->backing);
    return error_set(
        error, -EMEDIUMTYPE,
        "%s is a %s file, not a raw disk. Convert it with 'qemu-img convert -O raw', or "
        "export it with qemu-nbd and give that URI; if the guest is to see these very "
        "bytes, set format = \"raw\"",
        backing->config->backing, format);
}

static struct file_state state(const struct backing *backing)
{
    return state_of_file(&backing->file);
}

/* The file is closed while the disk has dropped out. */
void backing_admit_to_file(const struct backing *backing, bool admits)
{
    if (is_open(backing) && !backing->read_only)
        lock_admit_readers(&backing->file, admits);
}

static struct device *into_device(struct backing *backing, struct real_loop *real)
{
    return file_device_new(real, &backing->file, backing->config->backing);
}

uint64_t backing_only_connection(const struct device *device)
{
    (void)device;
    return 1;
}

bool backing_never(const struct device *device)
{
    (void)device;
    return false;
}

void backing_vet_nothing(struct device *device, void (*reconnected)(void *context), void *context)
{
    (void)device;
    (void)reconnected;
    (void)context;
}

void backing_admit_nothing(struct device *device)
{
    (void)device;
}

static bool is_always_at_rest(struct device *device, bool only_from_writing)
{
    (void)device;
    (void)only_from_writing;
    return true;
}

static bool is_regular(const struct backing *backing)
{
    return !backing->file.is_block_device;
}

static int measure(const struct backing *backing, uint64_t *size_bytes, struct error *error)
{
    struct file_state now = state(backing);
    *size_bytes = now.size_bytes;
    return now.error ? error_set(error, now.error, "cannot get the size of %s: %s",
                                 backing->config->backing, strerror(-now.error))
                     : 0;
}

static int grow(const struct backing *backing, struct device *device, uint64_t size_bytes,
                struct error *error)
{
    const char *path = backing->config->backing;
    uint64_t old_bytes;
    (void)device;
    int result = measure(backing, &old_bytes, error);
    if (result < 0)
        return result;
    if (old_bytes > size_bytes)
        return error_set(error, -EBUSY, "another program is growing %s; wait for that", path);
    if (ftruncate(backing->file.buffered, (off_t)size_bytes) < 0)
        return error_set(error, -errno, "cannot grow %s: %s. %s", path, strerror(errno),
                         errno == EFBIG ? "Its file system, or a limit on the daemon, allows no "
                                          "file of that size; ask for less"
                                        : "Check its file system, and the room on it");
    if (file_sync_times(&backing->file))
        return 0;
    bool is_undone = ftruncate(backing->file.buffered, (off_t)old_bytes) == 0;
    return error_set(error, -EIO, "cannot make the new size of %s durable%s; check its file system",
                     path, is_undone ? "" : ", nor take it back");
}

static uint64_t reach(const struct device *device)
{
    return device ? device->size_bytes : 0;
}

static void set_size(struct backing *backing, struct device *device, uint64_t size_bytes)
{
    backing->record.size_bytes = size_bytes;
    backing->file.size_bytes = size_bytes;
    device->size_bytes = size_bytes;
    file_of_device(device)->size_bytes = size_bytes;
}

const struct backing_kind backing_raw = {
    .has_file = true,
    .is_written_here = true,
    .accepts = accepts_any,
    .open = backing_open_file,
    .close = close_file,
    .read = read_file,
    .is_open = is_open,
    .check_format = check_format,
    .state = state,
    .admit_readers = backing_admit_to_file,
    .into_device = into_device,
    .connection = backing_only_connection,
    .vet_connections = backing_vet_nothing,
    .is_on_trial = backing_never,
    .admit = backing_admit_nothing,
    .cannot_flush = backing_never,
    .rest = is_always_at_rest,
    .can_grow = is_regular,
    .measure = measure,
    .grow = grow,
    .reach = reach,
    .set_size = set_size,
};
