/*
 * Reads and writes of any range from any buffer. What direct IO would refuse is widened to whole
 * units in a bounce buffer, because a page that is cached beside direct writes can go stale.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/memory.h"
#include "device/file.h"

static bool is_direct(const struct file *file, const struct io *io)
{
    return file->direct >= 0 && !(io->flags & IO_BUFFERED);
}

static bool is_ragged(const struct file *file, const struct io *io)
{
    return ((io->offset | io->length) & (file->rules.unit_bytes - 1)) != 0;
}

/* Where a write's direct part ends. A whole last unit must not make the file longer. */
static uint64_t direct_end(const struct file *file, const struct io *io)
{
    uint64_t end = io->offset + io->length, unit = file->rules.unit_bytes;
    return round_up(end, unit) > file->size_bytes ? max_u64(round_down(end, unit), io->offset)
                                                  : end;
}

/*
 * The kernel writes a cached page back and drops it before direct IO reaches it. That fails only
 * if the page is filled or dirtied during a direct write, so a buffered write reaches as far as
 * its pages may.
 */
struct file_reach file_reach_of(const struct file *file, const struct io *io)
{
    uint64_t end = io->offset + io->length;
    if (is_direct(file, io) && !is_ragged(file, io))
        return (struct file_reach){io->offset, end, false};
    bool is_buffered = !is_direct(file, io) || direct_end(file, io) < end;
    uint64_t unit = is_buffered ? file->rules.folio_bytes : file->rules.unit_bytes;
    return (struct file_reach){round_down(io->offset, unit), round_up(end, unit), true};
}

int file_descriptor_for(const struct file *file, const struct io *io)
{
    if (!is_direct(file, io))
        return file->buffered;
    bool fits = !is_ragged(file, io) && ((uintptr_t)io->data & (file->rules.memory_bytes - 1)) == 0;
    return fits ? file->direct : -1;
}

/* A block device that ends early has been pulled out or cut short, and does not hold zeroes. */
static void note_end_of_file(const struct file *file, struct io *io, uint32_t reached)
{
    if (file->is_block_device && io->offset + reached < file->size_bytes)
        io->result = -EIO;
    else
        memset((uint8_t *)io->data + reached, 0, io->length - reached);
}

bool file_note_transfer(const struct file *file, struct io *io, int64_t result)
{
    if (result == -EINTR || result == -EAGAIN)
        return false;
    if (result < 0)
        io->result = (int)result;
    if (result < 0 || result == io->length - io->progress)
        return true;
    /* Direct IO can go on only from the start of a unit. */
    uint64_t step = round_down((uint64_t)result, is_direct(file, io) ? file->rules.unit_bytes : 1);
    io->progress += (uint32_t)step;
    if (step == 0 && io->type == IO_READ)
        note_end_of_file(file, io, io->progress + (uint32_t)result);
    else if (step == 0)
        io->result = -ENOSPC;
    return step == 0;
}

static int transfer_on(const struct file *file, int fd, struct io *io)
{
    ssize_t result;
    do {
        uint8_t *at = (uint8_t *)io->data + io->progress;
        size_t length = io->length - io->progress;
        off_t offset = (off_t)(io->offset + io->progress);
        result =
            io->type == IO_READ ? pread(fd, at, length, offset) : pwrite(fd, at, length, offset);
    } while (!file_note_transfer(file, io, result < 0 ? -errno : result));
    return io->result;
}

static int transfer_units(const struct file *file, enum io_type type, uint64_t start, uint64_t end,
                          void *data)
{
    struct io io = {.type = type, .offset = start, .length = (uint32_t)(end - start), .data = data};
    return transfer_on(file, file->direct, &io);
}

static int read_bounced(const struct file *file, const struct io *io)
{
    uint64_t unit = file->rules.unit_bytes;
    uint64_t low = round_down(io->offset, unit), high = round_up(io->offset + io->length, unit);
    uint8_t *bounce = must_alloc_aligned(unit, high - low);
    int result = transfer_units(file, IO_READ, low, high, bounce);
    if (result == 0)
        memcpy(io->data, bounce + (io->offset - low), io->length);
    free(bounce);
    return result;
}

/* The neighbours are written with the bytes that they hold, so a torn write leaves them whole. */
static int write_bounced(const struct file *file, uint64_t start, uint64_t end, const void *data)
{
    uint64_t unit = file->rules.unit_bytes;
    uint64_t low = round_down(start, unit), high = round_up(end, unit), last = high - unit;
    uint8_t *bounce = must_alloc_aligned(unit, high - low);
    int result = low < start ? transfer_units(file, IO_READ, low, low + unit, bounce) : 0;
    if (result == 0 && end < high && last >= start)
        result = transfer_units(file, IO_READ, last, high, bounce + (last - low));
    memcpy(bounce + (start - low), data, end - start);
    result = result ?: transfer_units(file, IO_WRITE, low, high, bounce);
    free(bounce);
    return result;
}

/* Some file systems take these bytes directly. With the others there is only the page cache. */
static int write_tail(const struct file *file, uint64_t start, uint64_t end, void *data)
{
    struct io io = {.type = IO_WRITE,
                    .flags = IO_BUFFERED,
                    .offset = start,
                    .length = (uint32_t)(end - start),
                    .data = data};
    struct io again = io;
    int result = transfer_on(file, file->direct, &io);
    return result == -EINVAL ? transfer_on(file, file->buffered, &again) : result;
}

static int write_unaligned(const struct file *file, const struct io *io)
{
    uint64_t split = direct_end(file, io), end = io->offset + io->length;
    int result = io->offset < split ? write_bounced(file, io->offset, split, io->data) : 0;
    if (result == 0 && split < end)
        result = write_tail(file, split, end, (uint8_t *)io->data + (split - io->offset));
    return result;
}

int file_transfer(const struct file *file, struct io *io)
{
    int fd = file_descriptor_for(file, io);
    if (fd >= 0)
        return transfer_on(file, fd, io);
    return io->type == IO_READ ? read_bounced(file, io) : write_unaligned(file, io);
}

int file_read(const struct file *file, uint64_t offset, uint32_t length, void *data)
{
    return file_transfer(
        file, &(struct io){.type = IO_READ, .offset = offset, .length = length, .data = data});
}
