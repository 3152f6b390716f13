/*
 * Zeroes and trims ranges of a file. The kernel is asked to do so only for whole blocks, because it
 * would put the rest through the page cache.
 */
#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include "common/memory.h"
#include "device/file.h"

#define ZEROES_BYTES (256 * KIB)

struct span {
    uint64_t start, end;
};

/* The whole units within a request, where one of the units starts at `origin`. */
static struct span whole_units(const struct io *io, uint64_t unit, uint64_t origin)
{
    uint64_t shift = unit - origin;
    uint64_t start = round_up(io->offset + shift, unit);
    uint64_t end = round_down(io->offset + io->length + shift, unit);
    return start < end ? (struct span){start - shift, end - shift} : (struct span){0, 0};
}

static struct span whole_blocks(const struct file *file, const struct io *io)
{
    bool takes_any = file->direct < 0 && !file->is_block_device;
    return whole_units(io, takes_any ? 1 : file->rules.hole_bytes, 0);
}

static int outcome(int result)
{
    if (result == 0)
        return 0;
    return errno == ENOSYS || errno == EINVAL || errno == ENODEV || errno == ENOTTY ? -ENOTSUP
                                                                                    : -errno;
}

static int allocate(const struct file *file, int mode, struct span span)
{
    return outcome(fallocate(file->buffered, mode | FALLOC_FL_KEEP_SIZE, (off_t)span.start,
                             (off_t)(span.end - span.start)));
}

static int write_zeroes(const struct file *file, uint64_t start, uint64_t end)
{
    static _Alignas(PAGE_BYTES) uint8_t zeroes[ZEROES_BYTES];
    int result = 0;
    for (uint64_t next; start < end && result == 0; start = next) {
        next = min_u64(end, round_up(start + 1, ZEROES_BYTES));
        result = file_transfer(file, &(struct io){.type = IO_WRITE,
                                                  .offset = start,
                                                  .length = (uint32_t)(next - start),
                                                  .data = zeroes});
    }
    return result;
}

static int zero(const struct file *file, const struct io *io)
{
    struct span span = whole_blocks(file, io);
    uint64_t end = io->offset + io->length;
    bool is_fast = io->flags & IO_FAST;
    if (span.start == span.end)
        return write_zeroes(file, io->offset, end);
    int result = io->flags & IO_NO_HOLE ? -ENOTSUP : allocate(file, FALLOC_FL_PUNCH_HOLE, span);
    /* On a block device this one may write every zero. */
    if (result == -ENOTSUP && !(is_fast && file->is_block_device))
        result = allocate(file, FALLOC_FL_ZERO_RANGE, span);
    if (result == -ENOTSUP)
        return is_fast ? result : write_zeroes(file, io->offset, end);
    result = result ?: write_zeroes(file, io->offset, span.start);
    return result ?: write_zeroes(file, span.end, end);
}

/* A thin volume frees space only for this, which promises no zeroes. */
static int discard_blocks(const struct file *file, const struct io *io)
{
    struct span span = whole_units(io, file->rules.discard_bytes, file->rules.discard_offset);
    uint64_t range[2] = {span.start, span.end - span.start};
    return range[1] ? outcome(ioctl(file->buffered, BLKDISCARD, range)) : -ENOTSUP;
}

/*
 * A file system passes a trim on only for space that it has taken back. Zeroing a range does not
 * reach the SSD either, and XFS frees the space for it first.
 */
static int trim_in_place(const struct file *file, const struct io *io)
{
    if (!file->is_block_device)
        return -ENOTSUP;
    struct span span = whole_units(io, file->rules.discard_bytes, file->rules.discard_offset);
    return span.start < span.end ? discard_blocks(file, io) : 0;
}

/* What lies beside the whole blocks stays as it is. */
static int trim(const struct file *file, const struct io *io)
{
    struct span span = whole_blocks(file, io);
    int result = file->is_block_device ? discard_blocks(file, io) : -ENOTSUP;
    if (result == -ENOTSUP && span.start < span.end)
        result = allocate(file, FALLOC_FL_PUNCH_HOLE, span);
    return result;
}

int file_discard(const struct file *file, const struct io *io)
{
    if (io->type != IO_TRIM)
        return zero(file, io);
    return io->flags & IO_KEEP_SPACE ? trim_in_place(file, io) : trim(file, io);
}
