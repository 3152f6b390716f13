#include "device/file.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "common/inherited.h"
#include "common/log.h"
#include "common/memory.h"

/* The caller frees it. */
static char *kept_name(const char *role, const char *path, const struct stat *status)
{
    bool is_device = S_ISBLK(status->st_mode);
    return must_format("%s %ju %ju %s", role,
                       (uintmax_t)(is_device ? status->st_rdev : status->st_dev),
                       (uintmax_t)(is_device ? 0 : status->st_ino), path);
}

static void keep(const char *owner, const char *role, const char *path, int fd)
{
    struct stat status;
    if (fd < 0 || fstat(fd, &status) < 0)
        return;
    char *name = kept_name(role, path, &status);
    inherited_keep(owner, name, fd);
    free(name);
}

void file_keep(const struct file *file, const char *owner, const char *path)
{
    keep(owner, "buffered", path, file->buffered);
    keep(owner, "direct", path, file->direct);
}

/* -1 unless one was kept that allows this mode. */
static int take_kept(const char *role, const char *path, const struct stat *status, int mode)
{
    char *name = kept_name(role, path, status);
    int fd = inherited_take(name);
    free(name);
    if (fd < 0 || mode == O_RDONLY || (fcntl(fd, F_GETFL) & O_ACCMODE) == mode)
        return fd;
    close(fd);
    return -1;
}

/* Through /proc, so that both descriptors are the same file even if its path changes meanwhile. */
static int reopen_direct(const struct file *file, int mode)
{
    char own_path[32];
    snprintf(own_path, sizeof(own_path), "/proc/self/fd/%d", file->buffered);
    return open(own_path, mode | O_DIRECT | O_CLOEXEC);
}

static void open_direct(struct file *file, const char *path, int mode, bool is_refused)
{
    file->direct = is_refused ? -1 : reopen_direct(file, mode);
    /* A mandatory lock on one open file would bar the other, so both descriptors name one. */
    if (file->direct >= 0 && file->rules.has_mandatory_locks &&
        dup3(file->direct, file->buffered, O_CLOEXEC) < 0) {
        close(file->direct);
        file->direct = -1;
    }
    if (file->direct < 0)
        log_warning("%s does not support O_DIRECT; falling back to the page cache", path);
}

/* Partitions count as their disk. */
static uint64_t medium_of(int fd)
{
    struct stat status;
    char path[64], text[32] = "", *rest;
    if (fstat(fd, &status) < 0)
        return 0;
    dev_t number = S_ISBLK(status.st_mode) ? status.st_rdev : status.st_dev;
    snprintf(path, sizeof(path), "/sys/dev/block/%u:%u/../dev", major(number), minor(number));
    int parent = open(path, O_RDONLY | O_CLOEXEC);
    if (parent < 0)
        return number;
    ssize_t length = read(parent, text, sizeof(text) - 1);
    close(parent);
    unsigned long disk_major = strtoul(text, &rest, 10);
    return length > 0 && *rest == ':' ? makedev(disk_major, strtoul(rest + 1, NULL, 10)) : number;
}

int file_open(struct file *file, const char *path, unsigned flags, struct error *error)
{
    int mode = flags & FILE_READ_ONLY ? O_RDONLY : O_RDWR;
    struct stat status;
    *file = FILE_CLOSED;
    bool exists = stat(path, &status) == 0;
    if (exists && !S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
        return error_set(error, -EINVAL, "%s is neither a file nor a block device", path);
    file->is_block_device = exists && S_ISBLK(status.st_mode);
    /* The kernel then refuses a device that is mounted, and will not mount it while we hold it. */
    int extra = file->is_block_device && mode == O_RDWR ? O_EXCL : 0;
    file->buffered = exists ? take_kept("buffered", path, &status, mode) : -1;
    if (file_is_open(file) && !(flags & FILE_NO_DIRECT))
        file->direct = take_kept("direct", path, &status, mode);
    if (!file_is_open(file))
        file->buffered =
            open(path, mode | extra | O_CLOEXEC | (!exists && (flags & FILE_CREATE) ? O_CREAT : 0),
                 0600);
    off_t size = file->buffered < 0 ? -1 : lseek(file->buffered, 0, SEEK_END);
    if (size < 0) {
        int result = -errno;
        file_close(file);
        return error_set(error, result, "cannot open %s: %s", path,
                         result == -EBUSY ? "it is mounted or in use" : strerror(-result));
    }
    file->size_bytes = (uint64_t)size;
    file->medium = medium_of(file->buffered);
    struct file_facts facts = file_facts_of(file->buffered);
    file->rules = file_rules_for(&facts);
    if (!(flags & FILE_NO_DIRECT) && file->direct < 0)
        open_direct(file, path, mode, facts.refuses_direct);
    /* Pages read ahead could hide a direct write that lands meanwhile. */
    if (file->direct >= 0)
        posix_fadvise(file->buffered, 0, 0, POSIX_FADV_RANDOM);
    return 0;
}

void file_close(struct file *file)
{
    if (file->direct >= 0)
        close(file->direct);
    if (file->buffered >= 0)
        close(file->buffered);
    file->buffered = file->direct = -1;
}

static void list_extents(const struct file *file, const struct io *io)
{
    struct extent_list *list = io->data;
    uint64_t at = io->offset, end = io->offset + io->length;
    for (list->count = 0; at < end && list->count < EXTENTS_MAX;) {
        off_t next =
            file->is_block_device ? (off_t)at : lseek(file->buffered, (off_t)at, SEEK_DATA);
        bool is_hole = next > (off_t)at || (next < 0 && errno == ENXIO);
        if (!is_hole && !file->is_block_device)
            next = lseek(file->buffered, (off_t)at, SEEK_HOLE);
        uint64_t until = next > (off_t)at ? min_u64((uint64_t)next, end) : end;
        list->extents[list->count++] =
            (struct extent){(uint32_t)(until - at), is_hole ? EXTENT_HOLE | EXTENT_ZERO : 0};
        at = until;
    }
}

void file_perform(const struct file *file, struct io *io)
{
    if (io->type == IO_READ || io->type == IO_WRITE)
        io->result = file_transfer(file, io);
    else if (io->type == IO_FLUSH)
        io->result = fdatasync(file->buffered) < 0 ? -errno : 0;
    else if (io->type == IO_EXTENTS)
        list_extents(file, io);
    else
        io->result = file_discard(file, io);
}
