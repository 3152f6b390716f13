/*
 * A regular file or a block device, with calls that block. It may have two descriptors, one for
 * direct IO and one for the page cache, and both always name the same file. file_device.h turns it
 * into a device that does not block.
 */
#pragma once

#include "common/error.h"
#include "device/device.h"
#include "device/file_rules.h"

/*
 * Where there is a direct descriptor, all data goes through it. The page cache takes only
 * IO_BUFFERED writes, and a write to the end of a file that stops short of a whole unit.
 */
struct file {
    int buffered, direct; /* `direct` is -1 where there is no direct IO */
    struct file_rules rules;
    bool is_block_device;
    _Atomic uint64_t size_bytes; /* a cache file's changes while threads work on it */
    uint64_t medium;             /* the number of the disk that holds it */
};

#define FILE_CLOSED ((struct file){.buffered = -1, .direct = -1})

static inline bool file_is_open(const struct file *file)
{
    return file->buffered >= 0;
}

/* True if it is open, and no block device. */
static inline bool file_is_regular(const struct file *file)
{
    return file_is_open(file) && !file->is_block_device;
}

enum file_flag {
    FILE_READ_ONLY = 1 << 0,
    FILE_NO_DIRECT = 1 << 1,
    FILE_CREATE = 1 << 2,
};

/* The bytes that a change may rewrite. It is wide if it needs them all to itself. */
struct file_reach {
    uint64_t start, end;
    bool is_wide;
};

int file_open(struct file *file, const char *path, unsigned flags, struct error *error);
/*
 * Keeps it open and locked across a restart in place, for an owner of common/inherited.h. file_open
 * then gives these very descriptors, as long as the path names the same file.
 */
void file_keep(const struct file *file, const char *owner, const char *path);
void file_close(struct file *file);
/* The caller keeps a wide change apart from every other change within its reach. */
void file_perform(const struct file *file, struct io *io);

/* In file_transfer.c. */
struct file_reach file_reach_of(const struct file *file, const struct io *io);
/* The descriptor for a read or write, or -1 if that has to be aligned by file_transfer(). */
int file_descriptor_for(const struct file *file, const struct io *io);
/* Notes the result of one system call. True if the request is over, with its `result` set. */
bool file_note_transfer(const struct file *file, struct io *io, int64_t result);
int file_transfer(const struct file *file, struct io *io);
int file_read(const struct file *file, uint64_t offset, uint32_t length, void *data);

/* In file_discard.c: a zero or a trim. */
int file_discard(const struct file *file, const struct io *io);
