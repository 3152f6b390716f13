#include "engine/path/install.h"

#include <errno.h>
#include <string.h>

#include "engine/durability/journal.h"
#include "engine/limits/budget.h"
#include "engine/limits/limits.h"
#include "engine/limits/mirror.h"
#include "engine/space/reserve.h"
#include "store/rules.h"

static void map_block(struct op *op, uint64_t index)
{
    struct client *client = op->client;
    struct op_block *block = &op->buffer.blocks[index];
    slot_id id = block->fresh, old = map_find(&client->map, op->piece.first + index);
    sector_mask dirty = dirty_of(&client->map, old) | block->written;
    sector_mask valid = op->purge_count == client->purge.count ? block->have : dirty;
    if (!valid)
        return;
    block->fresh = 0;
    op->is_throttled |= dirty != dirty_of(&client->map, old);
    slot_of(&client->map, id)->checksum = block->checksum;
    map_insert(&client->map, op->piece.first + index, id, old, valid, dirty);
    if (old)
        eviction_touch(&client->evictor, id);
    else
        eviction_insert(&client->evictor, id);
    if (dirty && block->fresh_copy) {
        map_add_copy(&client->map, id, block->fresh_copy);
        block->fresh_copy = 0;
    }
    if (dirty)
        journal_put(client, id);
}

static bool has_failed(const struct engine *engine, slot_id id)
{
    return engine->info->members[slot_member(&engine->map.slots, id)].failed;
}

/* A device may have failed since the slots were taken, or the mirror been switched on. */
static bool lacks_safe_copy(const struct op *op)
{
    const struct engine *engine = op->client->engine;
    if (!mirror_is_wanted(engine) || !op->reserved.dirty || !RULE(dirty_blocks_are_mirrored))
        return false;
    for (uint64_t i = 0; i < op->piece.count; i++) {
        const struct op_block *block = &op->buffer.blocks[i];
        if (block->fresh && block->to_mirror &&
            (!block->fresh_copy || has_failed(engine, block->fresh) ||
             has_failed(engine, block->fresh_copy)))
            return true;
    }
    return mirror_is_degraded(engine);
}

static void map_blocks(struct op *op)
{
    struct store *store = op->client->engine->store;
    if (op->result == 0 && op->reserved.dirty && !store_has_room(store)) {
        store_await_room(store, op_waiter(op, map_blocks));
        return;
    }
    if (op->result == 0 && lacks_safe_copy(op))
        op->result = -EIO;
    for (uint64_t i = 0; i < op->piece.count && op->result == 0; i++)
        if (op->buffer.blocks[i].fresh)
            map_block(op, i);
    space_return(op);
    op->then(op);
}

static void check_written(struct op *op, slot_id id, const struct io *io)
{
    struct engine *engine = op->client->engine;
    if (!id || io->result == 0)
        return;
    unsigned member = slot_member(&engine->map.slots, id);
    if (log_limit_allows(&engine->log_limit, loop_now(engine->loop)))
        log_warning("cannot write to cache device %s: %s",
                    engine->info->members[member].device->name, strerror(-io->result));
    engine_count_error(engine, member);
    op->result = -EIO;
}

/* If one of two copies fails, nothing is mapped, and a write goes to the backing disk instead. */
static void data_written(struct op *op)
{
    for (uint64_t i = 0; i < op->piece.count && op->result == 0; i++) {
        const struct op_block *block = &op->buffer.blocks[i];
        check_written(op, block->fresh, &block->io);
        check_written(op, block->fresh_copy, &block->copy_io);
    }
    map_blocks(op);
}

/* Sectors that are not valid are zeroed, so that a slot never holds what a buffer held before. */
static void seal_block(struct op *op, uint64_t index)
{
    const struct engine *engine = op->client->engine;
    struct op_block *block = &op->buffer.blocks[index];
    uint8_t *data = op->buffer.data + index * engine->block_bytes;
    if (block->have != engine->whole_block)
        for (size_t at = 0; at < engine->block_bytes; at += SECTOR_BYTES)
            if (!sectors_have(block->have, at / SECTOR_BYTES))
                memset(data + at, 0, SECTOR_BYTES);
    block->checksum = block_checksum(engine->info->cache_id, op->client->id,
                                     op->piece.first + index, data, engine->block_bytes);
}

void install_blocks(struct op *op, op_step *then)
{
    op->then = then;
    for (uint64_t i = 0; i < op->piece.count && !op->client->engine->params.dataless; i++)
        if (op->buffer.blocks[i].fresh)
            seal_block(op, i);
    op_cache_io(op, IO_WRITE, data_written);
}

static void clean_installed(struct op *op)
{
    op->result = 0;
    op_end_piece(op);
}

void install_clean(struct op *op)
{
    struct client *client = op->client;
    struct engine *engine = client->engine;
    uint64_t dirty = 0, stored = 0;
    /* Moving a dirty block to a new slot would make a drain start over with it. */
    bool may_move_dirty =
        client_write_policy(client) == WRITE_POLICY_WB &&
        engine->map.dirty + engine->reserved_dirty + op->piece.count <= engine_dirty_limit(engine);
    for (uint64_t i = 0; i < op->piece.count; i++) {
        struct op_block *block = &op->buffer.blocks[i];
        if (!block->to_store)
            continue;
        sector_mask sectors = map_dirty_sectors(&client->map, op->piece.first + i);
        block->to_store =
            block->have && (!sectors || (may_move_dirty && !(sectors & ~block->have)));
        block->to_mirror = block->to_store && sectors;
        dirty += block->to_mirror;
        stored += block->to_store;
    }
    if (!budget_allows(engine, stored + (mirror_is_wanted(engine) ? dirty : 0)) ||
        !space_take(op, false)) {
        op_end_piece(op);
        return;
    }
    space_reserve_dirty(op, dirty);
    install_blocks(op, clean_installed);
}
