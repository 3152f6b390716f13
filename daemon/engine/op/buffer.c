#include "engine/op/buffer.h"

#include <string.h>

#include "engine/op/op.h"

static size_t blocks_bytes(uint64_t blocks)
{
    return round_up(blocks * sizeof(struct op_block), PAGE_BYTES);
}

size_t op_memory_bytes(const struct engine *engine, uint64_t blocks)
{
    return blocks_bytes(blocks) + 2 * blocks * engine->block_bytes;
}

bool op_take_memory(struct op *op, struct arena *arena, uint64_t blocks)
{
    const struct engine *engine = op->client->engine;
    size_t bytes = op_memory_bytes(engine, blocks);
    void *memory = arena_take(arena, bytes);
    if (!memory)
        return false;
    uint8_t *data = (uint8_t *)memory + blocks_bytes(blocks);
    op->buffer = (struct op_buffer){.memory = memory,
                                    .bytes = bytes,
                                    .capacity = blocks,
                                    .blocks = memory,
                                    .data = data,
                                    .shadow = data + blocks * engine->block_bytes};
    return true;
}

void op_give_memory(struct op *op, struct arena *arena)
{
    if (op->buffer.memory)
        arena_give(arena, op->buffer.memory, op->buffer.bytes);
    op->buffer.memory = NULL;
    op->buffer.blocks_in_use = 0;
}

void op_clear_blocks(struct op *op)
{
    const struct client *client = op->client;
    INVARIANT(op->piece.count <= op->buffer.capacity);
    for (uint64_t i = 0; i < op->piece.count; i++)
        memset(&op->buffer.blocks[i], 0, offsetof(struct op_block, io));
    op->buffer.blocks_in_use = op->piece.count;
    /* Clean data seen before or during a purge must not be cached after it. */
    op->purge_count = client->purge.count - client_is_purging(client);
}

uint8_t *op_data_at(const struct op *op, uint64_t offset)
{
    return op->buffer.data + (offset - op->piece.first * op->client->engine->block_bytes);
}

uint8_t *op_block_data(const struct op *op, uint64_t index)
{
    return op->buffer.data + index * op->client->engine->block_bytes;
}

void op_copy_in(struct op *op)
{
    const struct request *request = op->request;
    uint8_t *to = op_data_at(op, op->piece.offset);
    size_t length = op->piece.end - op->piece.offset;
    if (op->client->engine->params.dataless)
        return;
    if (request->type == REQUEST_WRITE)
        memcpy(to, (const uint8_t *)request->data + (op->piece.offset - request->offset), length);
    else
        memset(to, 0, length);
    if (op->piece.end == op->client->record.size_bytes)
        memset(to + length, 0, round_up(op->piece.end, SECTOR_BYTES) - op->piece.end);
}
