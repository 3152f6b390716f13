#include "engine/path/discard.h"

#include <errno.h>

#include "engine/path/readahead.h"
#include "engine/path/write.h"
#include "engine/path/write_around.h"
#include "store/rules.h"

/* A frozen disk takes no discard, so zeroes are written as data, as many as the buffer holds. */
static void discard_while_frozen(struct op *op)
{
    uint32_t block_bytes = op->client->engine->block_bytes;
    bool is_first_piece = op->request->progress == op->piece.end - op->piece.offset;
    if (op->piece.type == REQUEST_ZERO && (op->request->flags & REQUEST_FAST_ZERO) &&
        is_first_piece)
        op->result = -ENOTSUP;
    if (op->piece.type == REQUEST_TRIM || op->result < 0) {
        op_end_piece(op);
        return;
    }
    op->piece.type = REQUEST_WRITE;
    op->piece.zero_end = op->piece.end;
    op_set_piece(op, op->piece.offset,
                 min_u64(op->piece.end, (op->piece.first + op->buffer.capacity) * block_bytes));
    write_locked(op);
}

static void discard_locked(struct op *op)
{
    if (barrier_bars_disk(&op->client->barrier) && RULE(freeze_bars_discards)) {
        discard_while_frozen(op);
        return;
    }
    barrier_note_change_begun(op->client);
    copies_drop(op->client, op->piece.first, op->piece.count);
    write_around_change_disk(op);
}

void discard_resume(struct op *op)
{
    op->piece.type = REQUEST_ZERO;
    op_set_piece(op, op->piece.end, op->piece.zero_end);
    discard_locked(op);
}

void discard_begin(struct op *op)
{
    op_lock(op, true, discard_locked);
}
