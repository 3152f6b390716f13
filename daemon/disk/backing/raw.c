/* A raw image in a local file, or a block device. It is known by its file, and used through it. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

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
};
