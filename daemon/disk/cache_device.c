/* Opens a cache device, and makes sure that formatting it would destroy nothing. */
#include <blkid.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "common/log.h"
#include "common/paths.h"
#include "common/units.h"
#include "device/file_device.h"
#include "disk/backing.h"
#include "disk/blank.h"
#include "disk/cache.h"
#include "disk/cache_mount.h"
#include "disk/locks.h"

/* A block device has no holes to skip, so only its ends are read. */
#define DEVICE_END_BYTES (64 * MIB)

static void describe_content(const char *path, const uint8_t *start, char *text, size_t room)
{
    blkid_probe probe = blkid_new_probe_from_filename(path);
    const char *type = image_format_of(start);
    if (probe && !type && blkid_probe_enable_partitions(probe, 1) == 0 &&
        blkid_do_safeprobe(probe) == 0 && blkid_probe_lookup_value(probe, "TYPE", &type, NULL) < 0)
        blkid_probe_lookup_value(probe, "PTTYPE", &type, NULL);
    snprintf(text, room, "%s%s%s", type ? "other data (" : "other data", type ?: "",
             type ? ")" : "");
    if (probe)
        blkid_free_probe(probe);
}

/* Gives 1 if it is ours, and 0 if it may be formatted. */
static int examine(const struct file *file, const char *path, unsigned flags, struct error *error)
{
    uint8_t *start = must_alloc_pages(RING_OFFSET);
    struct superblock super;
    bool is_ours = file_read(file, 0, RING_OFFSET, start) < 0;
    for (size_t copy = 0; copy < SUPERBLOCK_COPIES; copy++)
        is_ours |= superblock_decode(start + copy * SUPERBLOCK_STRIDE, &super) != -EMEDIUMTYPE;
    /* A file system or an image that was put on an old cache may have spared the second copy. */
    char content[80];
    describe_content(path, start, content, sizeof(content));
    bool was_reused = superblock_decode(start, &super) == -EMEDIUMTYPE && strchr(content, '(');
    free(start);
    if (is_ours && !was_reused)
        return 1;
    if (!(flags & CACHE_CREATE))
        return error_set(error, -EMEDIUMTYPE, "%s is not an nbdcache device", path);
    if ((flags & CACHE_FORCE_FORMAT) ||
        scan_for_data(file, file->is_block_device ? DEVICE_END_BYTES : UINT64_MAX) == 0)
        return 0;
    return error_set(error, -EMEDIUMTYPE,
                     "%s holds %s and is not a cache. Check the path; to destroy what is there, "
                     "start once with --force-format",
                     path, content);
}

/* Allocated up front, so that a file system that fills up later does not fail the cache. */
static int resize_file(const struct file *file, const char *path, uint64_t size_bytes,
                       struct error *error)
{
    struct statvfs space;
    uint64_t growth = size_bytes - min_u64(size_bytes, file->size_bytes);
    uint64_t room = fstatvfs(file->buffered, &space) == 0 && space.f_blocks
                        ? space.f_bavail * space.f_frsize
                        : UINT64_MAX;
    if (growth > room)
        return error_set(error, -ENOSPC,
                         "the file system of %s has only %s free; use a smaller size", path,
                         size_text(room).text);
    if (ftruncate(file->buffered, (off_t)size_bytes) < 0)
        return error_set(error, -errno, "cannot resize %s: %s", path, strerror(errno));
    if ((growth < size_bytes && size_bytes > room) ||
        fallocate(file->buffered, 0, 0, (off_t)size_bytes) < 0)
        log_warning("the space of %s is not reserved; if its file system fills up, the cache fails",
                    path);
    if (fsync(file->buffered) < 0 || sync_directory_of(path) < 0)
        return error_set(error, -errno, "cannot sync %s: %s", path, strerror(errno));
    return 0;
}

static int fit_size(const struct file *file, const char *path, uint64_t size_bytes,
                    struct error *error)
{
    if (size_bytes < CACHE_DEVICE_BYTES_MIN)
        return error_set(error, -EINVAL, "cache device %s needs a size of 4M or more", path);
    if (file->is_block_device && size_bytes > file->size_bytes)
        return error_set(error, -EINVAL, "%s has only %s; lower its size, or leave that out", path,
                         size_text(file->size_bytes).text);
    return file->is_block_device ? 0 : resize_file(file, path, size_bytes, error);
}

int cache_device_resize(struct device *device, uint64_t size_bytes, struct error *error)
{
    device->size_bytes = size_bytes;
    return fit_size(file_of_device(device), device->name, size_bytes, error);
}

static int open_locked(const struct cache *cache, const struct device_config *config,
                       unsigned flags, struct file *file, struct error *error)
{
    bool inspects = flags & CACHE_INSPECT;
    bool may_create =
        (flags & CACHE_CREATE) && config->size_bytes &&
        (strncmp(config->path, "/dev/", 5) != 0 || strncmp(config->path, "/dev/shm/", 9) == 0);
    *file = (struct file){.buffered = -1, .direct = -1};
    int result = cache_mount_check(cache->config->state_dir, config->path,
                                   flags & CACHE_FORCE_FORMAT, error);
    if (result < 0)
        return result;
    result = file_open(file, config->path,
                       (may_create ? FILE_CREATE : 0) | (inspects ? FILE_READ_ONLY : 0) |
                           (cache->config->use_direct ? 0 : FILE_NO_DIRECT),
                       error);
    if (result == -ENOENT && (flags & CACHE_CREATE) && !config->size_bytes)
        return error_set(error, result, "cache device %s does not exist; give a size to create it",
                         config->path);
    if (result < 0)
        return result;
    result = lock_file(file, inspects, LOCK_PATIENCE_NS);
    if (result < 0)
        error_set(error, result, "cache device %s is in use by %s; stop that, or use another cache",
                  config->path,
                  result == -EBUSY ? "another nbdcached or nbdcachectl" : "qemu, as a disk image");
    return result;
}

/* It holds every guest's data, and a file that the user made is often readable by all. */
static void make_private(const struct file *file, const char *path)
{
    struct stat status;
    if (fstat(file->buffered, &status) == 0 && S_ISREG(status.st_mode) &&
        (status.st_mode & (S_IRWXG | S_IRWXO)) &&
        fchmod(file->buffered, status.st_mode & S_IRWXU) < 0)
        log_warning("others can use %s, and its mode cannot be changed: %s", path, strerror(errno));
}

static void adopt(const struct cache *cache, const struct file *file, const char *path)
{
    make_private(file, path);
    if (!file->is_block_device)
        cache_mount_note(cache->config->state_dir, path);
}

int cache_device_open(const struct cache *cache, const struct device_config *config, unsigned flags,
                      struct cache_device *opened, struct error *error)
{
    struct file file;
    int result = open_locked(cache, config, flags, &file, error);
    if (result == 0)
        result = examine(&file, config->path, flags, error);
    if (result < 0) {
        file_close(&file);
        return result;
    }
    if (flags & CACHE_CREATE)
        adopt(cache, &file, config->path);
    struct device *device = file_device_new(cache->real, &file, config->path);
    bool is_new = result == 0;
    *opened = (struct cache_device){device, is_new || (flags & CACHE_FORCE_FORMAT)};
    result = is_new ? cache_device_resize(device, config->size_bytes ?: file.size_bytes, error) : 0;
    if (result == 0 && is_new)
        result = store_erase(device, error);
    if (result < 0)
        device->close(device);
    return result;
}

static int check_free_to_join(const char *path, const struct engine_status *status, uint8_t *page,
                              struct prepared_device *prepared, struct error *error)
{
    bool lacks_member = false;
    for (unsigned i = 0; i < status->device_count; i++)
        lacks_member |= status->devices[i].state == CACHE_DEVICE_MISSING;
    for (size_t copy = 0; copy < SUPERBLOCK_COPIES; copy++) {
        struct superblock super;
        if (file_read(&prepared->file, copy * SUPERBLOCK_STRIDE, PAGE_BYTES, page) < 0 ||
            superblock_decode(page, &super) < 0 ||
            (!(super.flags & SUPERBLOCK_BLANK) && super.cache_id != status->cache_id))
            return error_set(
                error, -EINVAL,
                "%s holds another cache, or a damaged one; recover that, and delete it", path);
        if (lacks_member && !(super.flags & SUPERBLOCK_BLANK))
            return error_set(error, -EINVAL,
                             "%s may be the cache's missing device, which needs a restart", path);
        prepared->generation = max_u64(prepared->generation, super.generation);
    }
    return 0;
}

static int mark_blank(const struct file *file, const char *path, uint8_t *page, struct error *error)
{
    struct io io = {0};
    superblock_encode(&(struct superblock){.version = FORMAT_VERSION, .flags = SUPERBLOCK_BLANK},
                      page);
    for (size_t step = 0; step <= SUPERBLOCK_COPIES && io.result == 0; step++) {
        io = (struct io){.type = step < SUPERBLOCK_COPIES ? IO_WRITE : IO_FLUSH,
                         .offset = step * SUPERBLOCK_STRIDE,
                         .length = PAGE_BYTES,
                         .data = page};
        file_perform(file, &io);
    }
    return io.result < 0
               ? error_set(error, io.result, "cannot format %s: %s", path, strerror(-io.result))
               : 0;
}

int cache_device_prepare(const struct cache *cache, const struct device_config *config,
                         const struct engine_status *status, struct prepared_device *prepared,
                         struct error *error)
{
    struct file *file = &prepared->file;
    uint8_t *page = must_alloc_pages(PAGE_BYTES);
    prepared->generation = 0;
    int result = open_locked(cache, config, CACHE_CREATE, file, error);
    if (result == 0)
        result = examine(file, config->path, CACHE_CREATE, error);
    bool is_new = result == 0;
    if (result > 0)
        result = check_free_to_join(config->path, status, page, prepared, error);
    prepared->size_bytes = config->size_bytes ?: file->size_bytes;
    if (result == 0)
        result = fit_size(file, config->path, prepared->size_bytes, error);
    if (result == 0 && is_new)
        result = mark_blank(file, config->path, page, error);
    if (result < 0)
        file_close(file);
    else
        adopt(cache, file, config->path);
    free(page);
    return result;
}
