/* A regular file or a block device, with calls that block. */
#pragma once

#include "common/error.h"
#include "device/device.h"

/* Two descriptors: direct IO refuses what is not aligned, and the page cache takes that. */
struct file {
    int buffered, direct; /* `direct` is -1 where there is no direct IO */
    uint32_t alignment;
    bool is_block_device;
    uint64_t size_bytes;
    uint64_t medium; /* the number of the disk that holds it */
};

enum file_flag {
    FILE_READ_ONLY = 1 << 0,
    FILE_NO_DIRECT = 1 << 1,
    FILE_CREATE = 1 << 2,
};

int file_open(struct file *file, const char *path, unsigned flags, struct error *error);
void file_close(struct file *file);
/* The descriptor for the rest of a read or write. */
int file_descriptor_for(const struct file *file, const struct io *io);
/* Notes the result of one transfer. True if the request is over, with its `result` set. */
bool file_note_transfer(struct io *io, int64_t result);
void file_perform(const struct file *file, struct io *io);
int file_read(const struct file *file, uint64_t offset, uint32_t length, void *data);
