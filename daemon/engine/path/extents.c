#include "engine/path/extents.h"

/* Bounds the work of one turn. The guest asks again for the rest. */
#define RUN_BLOCKS_MAX 4096U

void extents_begin(struct op *op)
{
    const struct client *client = op->client;
    uint32_t block_bytes = client->engine->block_bytes;
    uint64_t dirty = op->piece.first, end = op->piece.end;
    if (map_next_dirty(&client->map, &dirty))
        end = min_u64(end, dirty * block_bytes);
    if (end > op->piece.offset) {
        op_backing_io(op,
                      (struct io){.type = IO_EXTENTS,
                                  .offset = op->piece.offset,
                                  .length = (uint32_t)(end - op->piece.offset),
                                  .data = op->request->data},
                      op_end_piece);
        return;
    }
    uint64_t run = map_dirty_run(&client->map, dirty, min_u64(op->piece.count, RUN_BLOCKS_MAX),
                                 client->plan.io_policy.bridge_bytes / block_bytes);
    struct extent_list *list = op->request->data;
    list->count = 1;
    list->extents[0] =
        (struct extent){.length = (uint32_t)(min_u64(op->piece.end, (dirty + run) * block_bytes) -
                                             op->piece.offset)};
    op_end_piece(op);
}
