/*
 * The engine's only way to storage. Every device keeps this contract:
 *
 * - Submitting never blocks or fails, and never calls `done` before it returns. Requests complete
 *   in any order, whole or with an error; after an error a written range is undefined.
 * - A completed write outlives the process, but only a later IO_FLUSH makes it outlive the power.
 * - If completed writes may have been lost (a failed fsync), the next flush fails, and the one
 *   after it may succeed without them. A failed flush with IO_NOTHING_LOST has lost none. A server
 *   that restarted fails its next requests with -ECONNRESET. resender.h repairs both.
 * - Any offset and length work, but multiples of 4 KiB are fastest. Callers never have two writes
 *   in flight within one aligned 4 KiB. Reading past the end of a file gives zeroes.
 */
#pragma once

#include "common/extent.h"
#include "device/loop.h"

enum io_type {
    IO_READ,
    IO_WRITE,
    IO_FLUSH,
    IO_ZERO,    /* falls back to writing zeroes, unless IO_FAST */
    IO_TRIM,    /* -ENOTSUP, with the data untouched, where the device cannot */
    IO_EXTENTS, /* fills the struct extent_list at `data`; one data extent where unknown */
};

enum io_flag {
    IO_BUFFERED = 1 << 0,    /* a write that need only reach the kernel's page cache */
    IO_NO_HOLE = 1 << 1,     /* zeroes stay allocated */
    IO_FAST = 1 << 2,        /* -ENOTSUP, with the data untouched, rather than writing zeroes */
    IO_BACKGROUND = 1 << 3,  /* no guest waits for it */
    IO_WITNESS = 1 << 4,     /* a read that finds out whether this is still the same disk */
    IO_APART = 1 << 9,       /* the request before it must not be made to wait by joining the two */
    IO_KEEP_SPACE = 1 << 10, /* -ENOTSUP, rather than a trim that gives up a file's space */
    /* Set by the device on a failed flush: a later one can still cover every completed write. */
    IO_NOTHING_LOST = 1 << 8,
    IO_AWAITED = 1 << 7, /* a guest's write waits for it */
};

struct device;

struct io {
    enum io_type type;
    unsigned flags;
    uint64_t offset;
    uint32_t length;
    void *data;
    void (*done)(struct io *io);
    void *owner; /* the submitter's */
    int result;  /* 0 or a negative errno */

    /* The device's own while the request is in flight, so that it need not allocate. */
    struct device *device;
    uint32_t progress;
    struct list order_link;
    void *room[4];
};

struct device {
    void (*submit)(struct device *device, struct io *io);
    /* Only with no request in flight. */
    void (*close)(struct device *device);
    struct loop *loop;
    const char *name; /* for messages */
    uint64_t size_bytes;
    uint64_t medium; /* the same for devices on one disk; 0 if it is not known */
};

static inline bool io_changes_data(const struct io *io)
{
    return io->type == IO_WRITE || io->type == IO_ZERO || io->type == IO_TRIM;
}

void device_submit(struct device *device, struct io *io);

/* Turns the loop until the request is done. For start-up, shutdown and offline tools. */
int device_run(struct device *device, enum io_type type, uint64_t offset, uint32_t length,
               void *data);
