/*
 * Joins small direct transfers that follow each other on a file into one vectored request, while
 * that has not yet gone to the kernel. Random writes get neighbouring slots, so a deep queue of
 * them passes the file system and the device as a few large writes.
 *
 * If a joined request does not succeed whole, each of its transfers is tried again by itself. So an
 * error is reported only for the ranges that have it.
 */
#pragma once

#include "device/device.h"
#include "device/real_loop.h"

struct transfer_group;

/* One for each file. It starts zeroed, apart from the first two members. */
struct transfer_joiner {
    struct real_loop *real;
    /* With `is_whole` the transfer has succeeded. Otherwise it has to be started again. */
    void (*ended)(struct io *io, bool is_whole);

    struct io_uring_sqe *sqe; /* the newest request, if it may grow */
    uint64_t submissions;     /* of the loop, when that was made */
    struct io *last;
    struct transfer_group *group; /* NULL while the request has one transfer */
};

/* True if the direct transfer has become a part of the newest request. */
bool transfer_join(struct transfer_joiner *joiner, struct io *io);
/* Tells of a direct transfer that has got a request of its own. */
void transfer_offer(struct transfer_joiner *joiner, struct io *io, struct io_uring_sqe *sqe);
