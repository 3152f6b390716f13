#include "engine/op/piece.h"

#include "engine/op/op.h"

void op_set_piece(struct op *op, uint64_t offset, uint64_t end)
{
    uint32_t block_bytes = op->client->engine->block_bytes;
    op->piece.offset = offset;
    op->piece.end = end;
    op->piece.first = offset / block_bytes;
    op->piece.count = div_round_up(end, block_bytes) - op->piece.first;
}

static sector_mask sectors_in(const struct op *op, uint64_t block, uint64_t first, uint64_t end)
{
    uint64_t per_block = op->client->engine->block_bytes / SECTOR_BYTES, base = block * per_block;
    return sectors_between(max_u64(first, base) - base,
                           min_u64(max_u64(end, base) - base, per_block));
}

sector_mask op_touched(const struct op *op, uint64_t block)
{
    return sectors_in(op, block, op->piece.offset / SECTOR_BYTES,
                      div_round_up(op->piece.end, SECTOR_BYTES));
}

/* A disk's last sector may be short. */
sector_mask op_covered(const struct op *op, uint64_t block)
{
    uint64_t end =
        op->piece.end + (op->piece.end == op->client->record.size_bytes ? SECTOR_BYTES - 1 : 0);
    return sectors_in(op, block, div_round_up(op->piece.offset, SECTOR_BYTES), end / SECTOR_BYTES);
}

bool op_overlaps_dirty(const struct op *op)
{
    const struct client *client = op->client;
    for (uint64_t block = op->piece.first;
         map_next_dirty(&client->map, &block) && block < op->piece.first + op->piece.count; block++)
        if (map_dirty_sectors(&client->map, block) & op_touched(op, block))
            return true;
    return false;
}
