#include "engine/path/read.h"

#include <string.h>

#include "engine/limits/limits.h"
#include "engine/path/defragment.h"
#include "engine/path/install.h"
#include "engine/path/load.h"
#include "engine/path/readahead.h"
#include "engine/schedule/pacing.h"
#include "engine/space/admission.h"

static void count_block(struct op *op, uint64_t index)
{
    uint32_t block_bytes = op->client->engine->block_bytes;
    uint64_t start = max_u64(op->piece.offset, (op->piece.first + index) * block_bytes);
    uint64_t end = min_u64(op->piece.end, (op->piece.first + index + 1) * block_bytes);
    uint64_t counted = div_round_up(end, COUNTED_BLOCK_BYTES) - start / COUNTED_BLOCK_BYTES;
    op->client->counters.read_blocks += counted;
    if (op->buffer.blocks[index].from_ram)
        op->client->counters.ram_hit_blocks += counted;
    if (!op->buffer.blocks[index].fetched)
        op->client->counters.read_hit_blocks += counted;
}

static bool has_new_blocks(const struct op *op)
{
    for (uint64_t i = 0; i < op->piece.count; i++)
        if (op->buffer.blocks[i].fetched || op->buffer.blocks[i].from_buffer)
            return true;
    return false;
}

/* A block with a bad copy moves to two new slots, since one that is mapped is never written. */
static bool choose_repairs(struct op *op)
{
    bool repairs = false;
    for (uint64_t i = 0; i < op->piece.count; i++) {
        op->buffer.blocks[i].to_store |= op->buffer.blocks[i].needs_repair;
        repairs |= op->buffer.blocks[i].needs_repair;
    }
    return repairs;
}

static void loaded(struct op *op)
{
    struct client *client = op->client;
    if (op->result < 0) {
        op_end_piece(op);
        return;
    }
    bool stores = false;
    const struct op_block *last = &op->buffer.blocks[op->piece.count - 1];
    if (op->may_read_ahead && op->piece.is_last && last->from_buffer)
        readahead_continue(op);
    enum read_entry entry =
        op->may_cache && has_new_blocks(op) ? admission_judge_read(op) : ENTRY_NOT_YET;
    for (uint64_t i = 0; i < op->piece.count; i++) {
        struct op_block *block = &op->buffer.blocks[i];
        slot_id hit =
            block->fetched || !block->need ? 0 : map_find(&client->map, op->piece.first + i);
        if (hit && op->may_cache)
            eviction_touch(&client->evictor, hit);
        if (op->piece.type == REQUEST_READ)
            count_block(op, i);
        block->to_store = op->piece.type == REQUEST_READ
                              ? op->may_cache && admits_read(op, i, entry)
                              : block->fetched || block->from_ram || block->from_buffer;
        stores |= block->to_store;
    }
    if (op->piece.type == REQUEST_READ) {
        if (!client->engine->params.dataless)
            memcpy((uint8_t *)op->request->data + (op->piece.offset - op->request->offset),
                   op_data_at(op, op->piece.offset), op->piece.end - op->piece.offset);
        op_answer_early(op);
    }
    if (!stores && op->may_cache && op->piece.type == REQUEST_READ && pacing_may_fill(client) &&
        defragment_is_worthwhile(op)) {
        for (uint64_t i = 0; i < op->piece.count; i++)
            op->buffer.blocks[i].to_store = true;
        client->counters.defragmented_reads++;
        op_hold_back_readers(op);
        stores = true;
    }
    if (stores && op->piece.type == REQUEST_READ && !pacing_may_fill(client)) {
        client->counters.dropped_moves++;
        stores = false;
    }
    if (op->may_cache && choose_repairs(op)) {
        op_hold_back_readers(op);
        stores = true;
    }
    if (stores && op->may_cache)
        install_clean(op);
    else
        op_end_piece(op);
}

/* A hint for more than the client may hold would only push out its own beginning. */
static bool hint_is_useful(const struct op *op, uint64_t block, sector_mask sectors)
{
    const struct client *client = op->client;
    uint64_t ahead = block - op->request->offset / client->engine->block_bytes;
    return op->may_cache && ahead < client_limit(client) &&
           (sectors & ~valid_of(&client->map, map_find(&client->map, block)));
}

static void locked(struct op *op)
{
    op->may_cache = client_may_cache(op->client, op->piece.first);
    op->may_read_ahead = op->may_cache && op->piece.type == REQUEST_READ;
    op_clear_blocks(op);
    for (uint64_t i = 0; i < op->piece.count; i++) {
        sector_mask sectors = op_touched(op, op->piece.first + i);
        if (op->piece.type == REQUEST_CACHE && !hint_is_useful(op, op->piece.first + i, sectors))
            continue;
        op->buffer.blocks[i].need = sectors;
        op->buffer.blocks[i].wish = op->may_cache ? SECTORS_ALL : 0;
    }
    load_blocks(op, loaded);
}

void read_begin(struct op *op)
{
    op_lock(op, false, locked);
}
