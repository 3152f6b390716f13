/* An op's requests to the devices. They all pass the client's port, and are counted here. */
#pragma once

#include "device/device.h"
#include "engine/op/step.h"

struct client;

struct op_io {
    struct io backing;
    unsigned requests, pending; /* of its last step on the cache devices */
    uint64_t started_ns;
    bool is_background; /* it gets only the time that guests leave */
    bool is_awaited;    /* a guest waits for its lock */
};

void op_backing_io(struct op *op, struct io io, op_step *step);
/* Counts a request to the disk that has ended. Only one that belongs to no op needs this call. */
void backing_io_note_done(struct client *client, const struct io *io, uint64_t started_ns);
/* Reads each block's `source`, or writes its `fresh` and `fresh_copy`. Neighbours share a request.
 */
void op_cache_io(struct op *op, enum io_type type, op_step *step);
/* Its requests, queued or to come, compete like those of a guest. */
void op_promote(struct op *op);
