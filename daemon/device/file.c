#include "device/file.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "common/log.h"
#include "common/memory.h"

#define ZEROES_BYTES (256 * KIB)

/* Through /proc, so that both descriptors are the same file even if its path changes meanwhile. */
static void open_direct(struct file *file, const char *path, int mode)
{
    char own_path[32];
    snprintf(own_path, sizeof(own_path), "/proc/self/fd/%d", file->buffered);
    file->direct = open(own_path, mode | O_DIRECT | O_CLOEXEC);
    struct statx status;
    if (file->direct >= 0 && statx(file->direct, "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) == 0 &&
        (status.stx_mask & STATX_DIOALIGN)) {
        file->alignment = (uint32_t)max_u64(status.stx_dio_offset_align, status.stx_dio_mem_align);
        if (status.stx_dio_offset_align == 0) {
            close(file->direct);
            file->direct = -1;
            file->alignment = PAGE_BYTES;
        }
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
    *file = (struct file){.buffered = -1, .direct = -1, .alignment = PAGE_BYTES};
    bool exists = stat(path, &status) == 0;
    if (exists && !S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
        return error_set(error, -EINVAL, "%s is neither a file nor a block device", path);
    file->is_block_device = exists && S_ISBLK(status.st_mode);
    /* The kernel then refuses a device that is mounted, and will not mount it while we hold it. */
    int extra = file->is_block_device && mode == O_RDWR ? O_EXCL : 0;
    file->buffered = open(
        path, mode | extra | O_CLOEXEC | (!exists && (flags & FILE_CREATE) ? O_CREAT : 0), 0600);
    off_t size = file->buffered < 0 ? -1 : lseek(file->buffered, 0, SEEK_END);
    if (size < 0) {
        int result = -errno;
        file_close(file);
        return error_set(error, result, "cannot open %s: %s", path,
                         result == -EBUSY ? "it is mounted or in use" : strerror(-result));
    }
    file->size_bytes = (uint64_t)size;
    file->medium = medium_of(file->buffered);
    if (!(flags & FILE_NO_DIRECT))
        open_direct(file, path, mode);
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

int file_descriptor_for(const struct file *file, const struct io *io)
{
    uint64_t bits = io->offset | io->length | io->progress | (uintptr_t)io->data;
    bool is_direct = file->direct >= 0 && !(io->flags & IO_BUFFERED) && bits % file->alignment == 0;
    return is_direct ? file->direct : file->buffered;
}

bool file_note_transfer(struct io *io, int64_t result)
{
    if (result == -EINTR || result == -EAGAIN)
        return false;
    if (result == 0 && io->type == IO_READ)
        memset((uint8_t *)io->data + io->progress, 0, io->length - io->progress);
    else if (result <= 0)
        io->result = result < 0 ? (int)result : -ENOSPC;
    io->progress += result > 0 ? (uint32_t)result : 0;
    return result <= 0 || io->progress == io->length;
}

static int transfer(const struct file *file, struct io *io)
{
    ssize_t result;
    do {
        int fd = file_descriptor_for(file, io);
        uint8_t *at = (uint8_t *)io->data + io->progress;
        size_t length = io->length - io->progress;
        off_t offset = (off_t)(io->offset + io->progress);
        result =
            io->type == IO_READ ? pread(fd, at, length, offset) : pwrite(fd, at, length, offset);
    } while (!file_note_transfer(io, result < 0 ? -errno : result));
    return io->result;
}

int file_read(const struct file *file, uint64_t offset, uint32_t length, void *data)
{
    return transfer(
        file, &(struct io){.type = IO_READ, .offset = offset, .length = length, .data = data});
}

static int write_zeroes(const struct file *file, uint64_t start, uint64_t end)
{
    static _Alignas(PAGE_BYTES) uint8_t zeroes[ZEROES_BYTES];
    int result = 0;
    for (uint64_t next; start < end && result == 0; start = next) {
        next = min_u64(end, round_up(start + 1, ZEROES_BYTES));
        result = transfer(file, &(struct io){.type = IO_WRITE,
                                             .offset = start,
                                             .length = (uint32_t)(next - start),
                                             .data = zeroes});
    }
    return result;
}

static int allocate(const struct file *file, int mode, uint64_t start, uint64_t end)
{
    if (fallocate(file->buffered, mode | FALLOC_FL_KEEP_SIZE, (off_t)start, (off_t)(end - start)) ==
        0)
        return 0;
    return errno == ENOSYS || errno == EINVAL || errno == ENODEV ? -ENOTSUP : -errno;
}

static int discard(const struct file *file, const struct io *io)
{
    uint64_t unit = file->is_block_device ? PAGE_BYTES : 1, io_end = io->offset + io->length;
    uint64_t start = min_u64(round_up(io->offset, unit), io_end);
    uint64_t end = max_u64(round_down(io_end, unit), start);
    bool must_be_quick = io->type == IO_TRIM || (io->flags & IO_FAST);
    int result = -ENOTSUP;
    if (start < end && !(io->flags & IO_NO_HOLE))
        result = allocate(file, FALLOC_FL_PUNCH_HOLE, start, end);
    /* On a block device this one may write every zero. */
    if (start < end && result == -ENOTSUP && io->type == IO_ZERO &&
        !(must_be_quick && file->is_block_device))
        result = allocate(file, FALLOC_FL_ZERO_RANGE, start, end);
    if (result == -ENOTSUP)
        return must_be_quick ? result : write_zeroes(file, io->offset, io_end);
    if (result == 0)
        result = write_zeroes(file, io->offset, start);
    return result == 0 ? write_zeroes(file, end, io_end) : result;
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
        transfer(file, io);
    else if (io->type == IO_FLUSH)
        io->result = fdatasync(file->buffered) < 0 ? -errno : 0;
    else if (io->type == IO_EXTENTS)
        list_extents(file, io);
    else
        io->result = discard(file, io);
}
