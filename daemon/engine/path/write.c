#include "engine/path/write.h"

#include "engine/durability/journal.h"
#include "engine/limits/limits.h"
#include "engine/path/install.h"
#include "engine/path/load.h"
#include "engine/path/readahead.h"
#include "engine/path/write_around.h"
#include "engine/space/admission.h"
#include "engine/space/bypass.h"
#include "engine/space/line.h"
#include "engine/space/reserve.h"
#include "store/rules.h"

static bool is_disk_barred(const struct op *op)
{
    return barrier_bars_disk(&op->client->barrier) && RULE(freeze_bars_writes);
}

/* The SSD failed this write, so the backing disk has to take it. */
static void fall_back(struct op *op)
{
    op->result = 0;
    if (is_disk_barred(op))
        barrier_hold_write(op->client, op_waiter(op, write_locked), HELD_UNTIL_THAW);
    else
        write_around_begin(op);
}

static void installed(struct op *op)
{
    struct store *store = op->client->engine->store;
    if (op->result < 0) {
        fall_back(op);
        return;
    }
    /* The record's page is then written once, and its sync runs while the guest sends the flush. */
    if (op->expects_flush && op->piece.is_last)
        store_request_commit(store);
    if (RULE(record_before_answer))
        store_await_written(store, journal_last_sequence(op->client), op_waiter(op, op_end_piece));
    else
        op_end_piece(op);
}

static void edges_loaded(struct op *op)
{
    bool keeps_lost = false;
    for (uint64_t i = 0; i < op->piece.count; i++) {
        struct op_block *block = &op->buffer.blocks[i];
        block->written = op_touched(op, op->piece.first + i);
        block->have |= block->written;
        keeps_lost |= (block->lost & ~block->written) != 0;
    }
    if (op->result == 0 && !keeps_lost) {
        op_copy_in(op);
        install_blocks(op, installed);
        return;
    }
    /* A slot cannot hold lost sectors beside good ones, but the backing disk can take these. */
    space_return(op);
    fall_back(op);
}

static bool may_cache(const struct op *op)
{
    return barrier_wants_dirty(&op->client->barrier) ||
           (client_may_cache(op->client, op->piece.first) && admits_write(op));
}

void write_locked(struct op *op)
{
    const struct engine *engine = op->client->engine;
    op->result = 0;
    op->is_throttled = false;
    copies_drop(op->client, op->piece.first, op->piece.count);
    op->may_cache = may_cache(op);
    op_clear_blocks(op);
    for (uint64_t i = 0; i < op->piece.count; i++)
        op->buffer.blocks[i].to_store = op->buffer.blocks[i].to_mirror = true;
    enum space_verdict verdict = op->may_cache ? space_take_dirty(op, write_locked) : SPACE_NONE;
    if (verdict == SPACE_NONE && is_disk_barred(op)) {
        barrier_hold_write(op->client, op_waiter(op, write_locked), HELD_UNTIL_ROOM);
    } else if (verdict == SPACE_NONE) {
        op->client->counters.bypassed_blocks +=
            op->piece.count * engine->block_bytes / COUNTED_BLOCK_BYTES;
        bypass_note_around(op);
        write_around_begin(op);
    }
    if (verdict != SPACE_TAKEN)
        return;
    for (uint64_t i = 0; i < op->piece.count; i++) {
        sector_mask covered = op_covered(op, op->piece.first + i);
        op->buffer.blocks[i].need = op_touched(op, op->piece.first + i) & ~covered;
        op->buffer.blocks[i].wish = engine->whole_block & ~covered;
    }
    load_blocks(op, edges_loaded);
}

void write_begin(struct op *op)
{
    if (op->request->type == REQUEST_WRITE)
        op->client->counters.write_blocks += div_round_up(op->piece.end, COUNTED_BLOCK_BYTES) -
                                             op->piece.offset / COUNTED_BLOCK_BYTES;
    op_lock(op, true, write_locked);
}
