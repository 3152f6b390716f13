/*
 * Recounts what the engine only keeps running totals of. It holds between any two tasks of the
 * loop, so the tests call it after each turn. The daemon never does.
 */
#include "engine/map/audit.h"
#include "engine/background/cleaner.h"
#include "engine/devices/resize.h"
#include "engine/path/dispatch.h"
#include "engine/ram/ram.h"

#define REQUIRE(condition) AUDIT_REQUIRE(audit, condition)

static void audit_op(struct audit *audit, const struct op *op)
{
    uint64_t fresh = 0;
    for (uint64_t i = 0; i < op->buffer.blocks_in_use; i++) {
        const struct op_block *block = &op->buffer.blocks[i];
        if (block->slot)
            audit_pinned(audit, block->slot);
        if (block->fresh)
            audit_reserved(audit, block->fresh);
        if (block->copy)
            audit_pinned(audit, block->copy);
        if (block->fresh_copy)
            audit_reserved(audit, block->fresh_copy);
        fresh += block->fresh != 0;
    }
    REQUIRE(op->reserved.blocks <= fresh && op->reserved.dirty <= fresh);
}

static void audit_ops(struct audit *audit, const struct client *client)
{
    uint64_t reserved = 0, reserved_dirty = 0;
    for (unsigned i = 0; client->backing && i < CLIENT_OPS; i++) {
        const struct op *op = dispatch_op_at(client, i);
        audit_op(audit, op);
        reserved += op->reserved.blocks;
        reserved_dirty += op->reserved.dirty;
    }
    for (unsigned i = 0; client->backing && i < CLEANER_RUNS; i++)
        audit_op(audit, cleaner_op_at(client, i));
    for (unsigned i = 0; i < client->cleaning.batch_count; i++)
        audit_pinned(audit, cleaner_slot_at(client, i));
    REQUIRE(client->reserved.blocks == reserved);
    REQUIRE(client->reserved.dirty == reserved_dirty);
}

const char *engine_audit(const struct engine *engine)
{
    struct audit state, *audit = &state;
    audit_begin(audit, &engine->map);
    uint64_t reserved_dirty = 0, written_back = 0, ram_blocks = 0;
    LIST_FOR_EACH (node, &engine->clients) {
        const struct client *client = client_of(node);
        audit_map(audit, &client->map);
        audit_ops(audit, client);
        reserved_dirty += client->reserved.dirty;
        written_back += client->cleaning.batch_count;
        ram_blocks += ram_used(client);
    }
    device_resize_audit(engine->resize, audit);
    REQUIRE(engine->reserved_dirty == reserved_dirty);
    REQUIRE(engine->written_back == written_back);
    REQUIRE(engine->ram_blocks == ram_blocks);
    return audit_end(audit);
}
