/* Write-back: the data goes to fresh slots, then its records to the journal, then the answer. */
#include <errno.h>
#include <string.h>

#include "engine/private.h"

/* The ends of a request to zero come here too, without data. */
void write_copy_in(struct op *op)
{
    const struct request *request = op->request;
    uint8_t *to = op_data_at(op, op->offset);
    size_t length = op->end - op->offset;
    if (op->client->engine->params.dataless)
        return;
    if (request->type == REQUEST_WRITE)
        memcpy(to, (const uint8_t *)request->data + (op->offset - request->offset), length);
    else
        memset(to, 0, length);
    if (op->end == op->client->record.size_bytes)
        memset(to + length, 0, round_up(op->end, SECTOR_BYTES) - op->end);
}

static bool is_disk_barred(const struct op *op)
{
    return freeze_bars_disk(&op->client->freeze) && RULE(freeze_bars_writes);
}

/* The SSD failed this write, so the backing disk has to take it. */
static void fall_back(struct op *op)
{
    op->result = 0;
    if (is_disk_barred(op))
        freeze_hold(op, -EIO, write_locked);
    else
        write_around_begin(op);
}

static void installed(struct op *op)
{
    if (op->result < 0) {
        fall_back(op);
    } else if (RULE(record_before_answer)) {
        store_await_written(op->client->engine->store, op->client->last_sequence,
                            op_waiter(op, op_end_piece));
    } else {
        op_end_piece(op);
    }
}

static void edges_loaded(struct op *op)
{
    bool keeps_lost = false;
    for (uint64_t i = 0; i < op->count; i++) {
        struct op_block *block = &op->blocks[i];
        block->written = op_touched(op, op->first + i);
        block->have |= block->written;
        keeps_lost |= (block->lost & ~block->written) != 0;
    }
    if (op->result == 0 && !keeps_lost) {
        write_copy_in(op);
        install_blocks(op, installed);
        return;
    }
    /* A slot cannot hold lost sectors beside good ones, but the backing disk can take these. */
    space_return(op);
    fall_back(op);
}

static bool may_cache(const struct op *op)
{
    return freeze_wants_dirty(&op->client->freeze) ||
           (client_may_cache(op->client, op->first) && admits_write(op));
}

void write_locked(struct op *op)
{
    const struct engine *engine = op->client->engine;
    op->result = 0;
    op->is_throttled = false;
    copies_drop(op->client, op->first, op->count);
    op->may_cache = may_cache(op);
    op_clear_blocks(op);
    for (uint64_t i = 0; i < op->count; i++)
        op->blocks[i].to_store = true;
    enum space_verdict verdict = op->may_cache ? space_take_dirty(op, write_locked) : SPACE_NONE;
    if (verdict == SPACE_NONE && is_disk_barred(op)) {
        freeze_hold(op, 0, write_locked);
    } else if (verdict == SPACE_NONE) {
        op->client->counters.bypassed_blocks +=
            op->count * engine->block_bytes / COUNTED_BLOCK_BYTES;
        write_around_begin(op);
    }
    if (verdict != SPACE_TAKEN)
        return;
    for (uint64_t i = 0; i < op->count; i++) {
        sector_mask covered = op_covered(op, op->first + i);
        op->blocks[i].need = op_touched(op, op->first + i) & ~covered;
        op->blocks[i].wish = engine->whole_block & ~covered;
    }
    load_blocks(op, edges_loaded);
}

void write_begin(struct op *op)
{
    if (op->request->type == REQUEST_WRITE)
        op->client->counters.write_blocks +=
            div_round_up(op->end, COUNTED_BLOCK_BYTES) - op->offset / COUNTED_BLOCK_BYTES;
    op_lock(op, true, write_locked);
}
