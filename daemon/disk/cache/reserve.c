#include "disk/cache/reserve.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "common/log.h"
#include "common/paths.h"
#include "common/units.h"

/* The file's other requests wait while the file system is at one step. */
#define RESIZE_STEP_BYTES (256 * MIB)

static bool is_copied_by_btrfs(const struct file *file, int *flags)
{
    *flags = 0;
    return file_facts_of(file->buffered).file_system == BTRFS_SUPER_MAGIC &&
           (ioctl(file->buffered, FS_IOC_GETFLAGS, flags) < 0 || !(*flags & FS_NOCOW_FL));
}

/* Btrfs takes the flag only for an empty file that it does not compress. */
static void stop_copy_on_write(const struct file *file, const char *path)
{
    int flags;
    if (!is_copied_by_btrfs(file, &flags) || ftruncate(file->buffered, 0) < 0)
        return;
    int plain = flags & ~(FS_COMPR_FL | FS_NOCOMP_FL), in_place = plain | FS_NOCOW_FL;
    if ((plain != flags && ioctl(file->buffered, FS_IOC_SETFLAGS, &plain) < 0) ||
        ioctl(file->buffered, FS_IOC_SETFLAGS, &in_place) < 0)
        log_warning("cannot turn off copy-on-write for %s: %s", path, strerror(errno));
}

void warn_of_copy_on_write(const struct file *file, const char *path)
{
    int flags;
    if (is_copied_by_btrfs(file, &flags))
        log_warning("the space of %s is not reserved, because btrfs copies it on write; if the "
                    "file system fills up, the cache fails. Run 'nbdcachectl stop', which drains "
                    "the cache, then delete the file and start again",
                    path);
    else if (file_facts_of(file->buffered).file_system == ZFS_MAGIC)
        log_warning("the space of %s is not reserved, because ZFS copies it on write; if the pool "
                    "fills up, the cache fails. Use a zvol, or a dataset with a reservation",
                    path);
}

static uint64_t room_beside(const struct file *file)
{
    struct statvfs space;
    return fstatvfs(file->buffered, &space) == 0 && space.f_blocks ? space.f_bavail * space.f_frsize
                                                                   : UINT64_MAX;
}

static int refuse_for_room(const char *path, uint64_t room, struct error *error)
{
    return error_set(error, -ENOSPC, "the file system of %s has only %s free; use a smaller size",
                     path, size_text(room).text);
}

static void warn_of_no_reservation(const char *path)
{
    log_warning("the space of %s is not reserved; if its file system fills up, the cache fails",
                path);
}

int reserve_file(struct file *file, const char *path, uint64_t size_bytes, bool is_expendable,
                 struct error *error)
{
    uint64_t growth = size_bytes - min_u64(size_bytes, file->size_bytes);
    uint64_t room = room_beside(file);
    if (growth > room)
        return refuse_for_room(path, room, error);
    if (is_expendable)
        stop_copy_on_write(file, path);
    if (ftruncate(file->buffered, (off_t)size_bytes) < 0)
        return error_set(error, -errno, "cannot resize %s: %s", path, strerror(errno));
    file->size_bytes = size_bytes;
    if ((growth < size_bytes && size_bytes > room) ||
        fallocate(file->buffered, 0, 0, (off_t)size_bytes) < 0)
        warn_of_no_reservation(path);
    if (fsync(file->buffered) < 0 || sync_directory_of(path) < 0)
        return error_set(error, -errno, "cannot sync %s: %s", path, strerror(errno));
    return 0;
}

/* Only one sync of a descriptor hears of a lost write, and that has to be the journal's. */
static int sync_apart(const struct file *file)
{
    char own_path[32];
    snprintf(own_path, sizeof(own_path), "/proc/self/fd/%d", file->buffered);
    int fd = open(own_path, O_RDWR | O_CLOEXEC);
    int result = fd < 0 || fsync(fd) < 0 ? -errno : 0;
    if (fd >= 0)
        close(fd);
    return result;
}

static int allocate(const struct file *file, uint64_t start, uint64_t end)
{
    for (uint64_t next; start < end; start = next) {
        next = min_u64(end, start + RESIZE_STEP_BYTES);
        if (fallocate(file->buffered, 0, (off_t)start, (off_t)(next - start)) < 0)
            return -errno;
    }
    return 0;
}

static int cut(const struct file *file, uint64_t from_bytes, uint64_t size_bytes)
{
    while (from_bytes > size_bytes) {
        from_bytes -= min_u64(from_bytes - size_bytes, RESIZE_STEP_BYTES);
        if (ftruncate(file->buffered, (off_t)from_bytes) < 0)
            return -errno;
    }
    return 0;
}

int reserve_more(struct file *file, const char *path, uint64_t used_bytes, uint64_t size_bytes,
                 struct error *error)
{
    uint64_t room = room_beside(file);
    if (size_bytes - min_u64(size_bytes, file->size_bytes) > room)
        return refuse_for_room(path, room, error);
    int result = allocate(file, used_bytes, size_bytes);
    if (result == -EOPNOTSUPP) {
        warn_of_no_reservation(path);
        bool is_short = file->size_bytes < size_bytes;
        result = is_short && ftruncate(file->buffered, (off_t)size_bytes) < 0 ? -errno : 0;
    }
    result = result ?: sync_apart(file);
    if (result == 0) {
        file->size_bytes = max_u64(file->size_bytes, size_bytes);
        return 0;
    }
    if (ftruncate(file->buffered, (off_t)file->size_bytes) < 0)
        log_warning("cannot give %s its old length back: %s", path, strerror(errno));
    return error_set(error, result, "cannot grow %s: %s", path, strerror(-result));
}

int reserve_less(struct file *file, const char *path, uint64_t size_bytes, struct error *error)
{
    int result = cut(file, file->size_bytes, size_bytes) ?: sync_apart(file);
    file->size_bytes = size_bytes;
    return result < 0 ? error_set(error, result, "cannot shorten %s: %s", path, strerror(-result))
                      : 0;
}
