#include "disk/cache/reserve.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "common/log.h"
#include "common/paths.h"
#include "common/units.h"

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

int reserve_file(struct file *file, const char *path, uint64_t size_bytes, bool is_expendable,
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
    if (is_expendable)
        stop_copy_on_write(file, path);
    if (ftruncate(file->buffered, (off_t)size_bytes) < 0)
        return error_set(error, -errno, "cannot resize %s: %s", path, strerror(errno));
    file->size_bytes = size_bytes;
    if ((growth < size_bytes && size_bytes > room) ||
        fallocate(file->buffered, 0, 0, (off_t)size_bytes) < 0)
        log_warning("the space of %s is not reserved; if its file system fills up, the cache fails",
                    path);
    if (fsync(file->buffered) < 0 || sync_directory_of(path) < 0)
        return error_set(error, -errno, "cannot sync %s: %s", path, strerror(errno));
    return 0;
}
