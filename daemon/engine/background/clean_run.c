#include "engine/background/clean_run.h"

#include "engine/path/load.h"
#include "store/rules.h"

static void write_next_span(struct op *op);

static struct clean_run *run_of(struct op *op)
{
    return CONTAINER_OF(op, struct clean_run, op);
}

/* What a guest has changed on the disk meanwhile must not be overwritten from the buffer. */
static void relocked(struct op *op)
{
    struct client *client = op->client;
    for (uint64_t i = 0; i < op->piece.count; i++) {
        struct op_block *block = &op->buffer.blocks[i];
        slot_id id = block->slot && slot_of(&client->map, block->slot)->mapped ? block->slot : 0;
        if (!id && block->need && map_dirty_sectors(&client->map, op->piece.first + i))
            run_of(op)->has_skipped = true;
        block->need &= dirty_of(&client->map, id);
        block->have &= valid_of(&client->map, id);
    }
    write_next_span(op);
}

/* A run may take many writes, and a guest that needs its range waits for one of them at most. */
static void let_guests_pass(struct op *op)
{
    if (!op->io.is_awaited || op->result < 0) {
        write_next_span(op);
        return;
    }
    op->io.is_awaited = false;
    op_unlock_backing(op);
    op_lock_backing(op, RULE(cleaner_rechecks_range) ? relocked : write_next_span);
}

/* A write runs on over clean cached sectors to reach more dirty ones, as that saves a seek. */
static void write_next_span(struct op *op)
{
    const struct engine *engine = op->client->engine;
    uint64_t per_block = engine->block_bytes / SECTOR_BYTES, start = UINT64_MAX, end = 0;
    while (op->result == 0 && op->cursor < op->piece.count * per_block) {
        const struct op_block *block = &op->buffer.blocks[op->cursor / per_block];
        bool whole = block->have == engine->whole_block;
        uint64_t next = op->cursor + (whole ? per_block : 1);
        if (whole ? block->need != 0
                  : sectors_have(block->need & block->have, op->cursor % per_block)) {
            start = min_u64(start, op->cursor);
            end = next;
        } else if (end && !sectors_have(block->have, op->cursor % per_block)) {
            break;
        }
        op->cursor = next;
    }
    uint64_t size = op->client->record.size_bytes;
    if (end == 0 || op->piece.offset + start * SECTOR_BYTES >= size) {
        run_of(op)->done(run_of(op));
        return;
    }
    start = op->piece.offset + start * SECTOR_BYTES;
    end = min_u64(op->piece.offset + end * SECTOR_BYTES, size);
    op_backing_io(op,
                  (struct io){.type = IO_WRITE,
                              .offset = start,
                              .length = (uint32_t)(end - start),
                              .data = op_data_at(op, start)},
                  let_guests_pass);
}

static void locked(struct op *op)
{
    const struct client *client = op->client;
    op_clear_blocks(op);
    for (uint64_t i = 0; i < op->piece.count; i++) {
        slot_id id = map_find(&client->map, op->piece.first + i);
        if (id && (run_of(op)->with_lost || !slot_of(&client->map, id)->lost))
            op->buffer.blocks[i].need = dirty_of(&client->map, id);
        if (id && !dirty_of(&client->map, id) && client->plan.io_policy.bridge_bytes)
            op->buffer.blocks[i].wish = SECTORS_ALL;
    }
    op->cursor = 0;
    load_cached(op, let_guests_pass);
}

void clean_run_begin(struct clean_run *run, uint64_t first, uint64_t count, bool with_lost,
                     bool is_urgent)
{
    struct op *op = &run->op;
    uint32_t block_bytes = op->client->engine->block_bytes;
    run->with_lost = with_lost;
    run->has_skipped = false;
    op->result = 0;
    op->io.is_awaited = false;
    op->io.is_background = !is_urgent;
    op_set_piece(op, first * block_bytes, (first + count) * block_bytes);
    op_lock_backing(op, locked);
}

unsigned clean_run_end(struct clean_run *run, slot_id *written)
{
    struct op *op = &run->op;
    unsigned count = 0;
    for (uint64_t i = 0; i < op->piece.count && op->result == 0; i++) {
        struct op_block *block = &op->buffer.blocks[i];
        if (block->slot && block->have && block->need) {
            written[count++] = block->slot;
            block->slot = 0;
        }
    }
    load_unpin(op);
    op_unlock_backing(op);
    op_set_piece(op, 0, 0);
    return count;
}
