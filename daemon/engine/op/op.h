/*
 * An op is a request in progress, or one run of the cleaner. It works through one piece at a time,
 * as a chain of steps, and waits for one thing at a time. path/dispatch.h draws a request's life.
 */
#pragma once

#include "engine/op/buffer.h"
#include "engine/op/io.h"
#include "engine/op/locks.h"
#include "engine/op/piece.h"

/* Whoever has started an op hears from its steps through these. */
struct op_driver {
    /* Nothing that the guest waits for is left in this piece. */
    op_step *may_answer;
    op_step *piece_ended;
};

struct op {
    struct client *client;
    const struct op_driver *driver; /* NULL for a run of the cleaner */
    struct request *request;        /* NULL once it is answered */
    int result;                     /* the first error */

    op_step *step;    /* the next one */
    op_step *then;    /* after a load, an install or a flush, which have steps of their own */
    op_step *checked; /* within a load, after the slots are read */
    struct task task;
    struct waiter waiter; /* also its link while it is idle */

    struct piece piece;
    struct op_buffer buffer;
    struct op_locks locks;
    struct op_io io;
    struct reservation reserved; /* space/reserve.c */

    /* What one step leaves for a later one. */
    uint64_t cursor;
    bool may_cache, may_read_ahead, reads_ram;
    bool went_around;       /* a piece of this write did not stay in the cache */
    bool expects_flush;     /* it has FUA, or its guest has been flushing after every write */
    bool flushes_over_loss; /* a write that mends the loss later is not covered by this flush */
    bool is_throttled;      /* a write that adds to the work of a cleaner or a crowded disk */
    uint64_t purge_count, sync_failures, losses; /* the client's, to see whether they change */
};

void op_init(struct op *op, struct client *client, const struct op_driver *driver);
/* Takes the next step, after noting the result of what the op waited for. */
void op_resume(struct op *op, int result);
/* Takes that step in the next turn of the loop. */
void op_yield(struct op *op, op_step *step);
/* A waiter that takes that step when it is woken. */
struct waiter *op_waiter(struct op *op, op_step *step);

static inline void op_answer_early(struct op *op)
{
    op->driver->may_answer(op);
}

static inline void op_end_piece(struct op *op)
{
    op->driver->piece_ended(op);
}
