/* Opens a cache device, and makes sure that formatting it would destroy nothing. */
#include <blkid.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/log.h"
#include "common/units.h"
#include "device/file_device.h"
#include "disk/backing.h"
#include "disk/cache/blank.h"
#include "disk/cache/cache.h"
#include "disk/cache/cache_mount.h"
#include "disk/cache/reserve.h"
#include "disk/image_format.h"
#include "disk/locks.h"

/* A block device has no holes to skip, so only its ends are read. */
#define DEVICE_END_BYTES (64 * MIB)
#define CONTENT_NAME_BYTES 40

/* What the start of a device holds. */
struct survey {
    bool has_copy[SUPERBLOCK_COPIES]; /* a superblock, even a damaged one */
    int read_results[SUPERBLOCK_COPIES];
    bool probe_failed;
    char content[CONTENT_NAME_BYTES]; /* the name of another format, or empty */
};

/* On our own descriptor, since our lock may bar any other. */
static void probe_content(const struct file *file, struct survey *survey)
{
    blkid_probe probe = blkid_new_probe();
    const char *type = NULL;
    bool is_ready = probe && blkid_probe_set_device(probe, file->buffered, 0, 0) == 0 &&
                    blkid_probe_enable_partitions(probe, 1) == 0;
    int result = is_ready ? blkid_do_safeprobe(probe) : -1;
    if (result == 0 && blkid_probe_lookup_value(probe, "TYPE", &type, NULL) < 0)
        blkid_probe_lookup_value(probe, "PTTYPE", &type, NULL);
    survey->probe_failed = result == -1;
    snprintf(survey->content, sizeof(survey->content), "%s",
             result == -2 ? "several file systems" : type ?: "");
    blkid_free_probe(probe);
}

static struct survey take_survey(const struct file *file)
{
    struct survey survey = {0};
    struct superblock super;
    const char *image = NULL;
    uint8_t *page = must_alloc_pages(PAGE_BYTES);
    for (size_t copy = 0; copy < SUPERBLOCK_COPIES; copy++) {
        survey.read_results[copy] = file_read(file, copy * SUPERBLOCK_STRIDE, PAGE_BYTES, page);
        if (survey.read_results[copy] < 0)
            continue;
        survey.has_copy[copy] = superblock_decode(page, &super) != -EMEDIUMTYPE;
        image = copy == 0 ? image_format_of(page) : image;
    }
    free(page);
    if (image)
        snprintf(survey.content, sizeof(survey.content), "%s", image);
    else if (!survey.has_copy[0])
        probe_content(file, &survey);
    return survey;
}

static int refuse_unreadable(const char *path, int result, struct error *error)
{
    return error_set(error, -EIO,
                     "cannot read %s to see what it holds: %s. Check the device, or use another",
                     path, strerror(-result));
}

static int check_blank(const struct file *file, const char *path, const char *content,
                       struct error *error)
{
    int result =
        *content ? 1 : scan_for_data(file, file->is_block_device ? DEVICE_END_BYTES : UINT64_MAX);
    if (result <= 0)
        return result < 0 ? refuse_unreadable(path, result, error) : 0;
    return error_set(error, -EMEDIUMTYPE,
                     "%s holds other data%s%s%s and is not a cache. Check the path. To destroy "
                     "what is there, %s, or start once with --force-format",
                     path, *content ? " (" : "", content, *content ? ")" : "",
                     file->is_block_device ? "empty it with 'blkdiscard -f -z'"
                                           : "delete the file");
}

/*
 * Gives 1 if it is ours, and 0 if it may be formatted. One whose superblocks cannot be read may be
 * a member that has died, so it is left to the store, which formats no such device unforced.
 */
static int examine(const struct file *file, const char *path, unsigned flags, struct error *error)
{
    struct survey survey = take_survey(file);
    bool is_readable = survey.read_results[0] == 0 && survey.read_results[1] == 0;
    /* A file system or an image that was put on an old cache may have spared the second copy. */
    bool may_be_ours = (survey.has_copy[1] || !is_readable) && !survey.content[0];
    if (may_be_ours && is_readable && survey.probe_failed && !(flags & CACHE_FORCE_FORMAT))
        return refuse_unreadable(path, -EIO, error);
    if (survey.has_copy[0] || may_be_ours)
        return 1;
    if (!(flags & CACHE_CREATE))
        return error_set(error, -EMEDIUMTYPE, "%s is not an nbdcache device", path);
    return flags & CACHE_FORCE_FORMAT ? 0 : check_blank(file, path, survey.content, error);
}

int cache_device_examine(const struct file *file, const char *path, bool force_format,
                         struct error *error)
{
    return examine(file, path, CACHE_CREATE | (force_format ? CACHE_FORCE_FORMAT : 0), error);
}

static int fit_size(struct file *file, const char *path, uint64_t size_bytes, bool is_new,
                    struct error *error)
{
    if (size_bytes < CACHE_DEVICE_BYTES_MIN)
        return error_set(error, -EINVAL, "cache device %s needs a size of 4M or more", path);
    if (file->is_block_device && size_bytes > file->size_bytes)
        return error_set(error, -EINVAL, "%s has only %s; lower its size, or leave that out", path,
                         size_text(file->size_bytes).text);
    return file->is_block_device ? 0 : reserve_file(file, path, size_bytes, is_new, error);
}

static int resize(struct device *device, uint64_t size_bytes, bool is_new, struct error *error)
{
    device->size_bytes = size_bytes;
    return fit_size(file_of_device(device), device->name, size_bytes, is_new, error);
}

int cache_device_resize(struct device *device, uint64_t size_bytes, struct error *error)
{
    return resize(device, size_bytes, false, error);
}

static int open_locked(const struct cache *cache, const struct device_config *config,
                       unsigned flags, struct file *file, struct error *error)
{
    bool inspects = flags & CACHE_INSPECT;
    bool may_create =
        (flags & CACHE_CREATE) && config->size_bytes &&
        (strncmp(config->path, "/dev/", 5) != 0 || strncmp(config->path, "/dev/shm/", 9) == 0);
    *file = FILE_CLOSED;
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
    result = is_new ? resize(device, config->size_bytes ?: file.size_bytes, true, error) : 0;
    if (result == 0 && is_new)
        result = store_erase(device, error);
    if (result < 0)
        device->close(device);
    else if (flags & CACHE_CREATE)
        warn_of_copy_on_write(&file, config->path);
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
        int result = file_read(&prepared->file, copy * SUPERBLOCK_STRIDE, PAGE_BYTES, page);
        if (result < 0)
            return refuse_unreadable(path, result, error);
        if (superblock_decode(page, &super) < 0 ||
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
        result = fit_size(file, config->path, prepared->size_bytes, is_new, error);
    if (result == 0 && is_new)
        result = mark_blank(file, config->path, page, error);
    if (result < 0) {
        file_close(file);
    } else {
        adopt(cache, file, config->path);
        warn_of_copy_on_write(file, config->path);
    }
    free(page);
    return result;
}
