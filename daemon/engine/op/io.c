#include "engine/op/io.h"

#include <errno.h>
#include <string.h>

#include "engine/durability/flusher.h"
#include "engine/op/op.h"
#include "engine/schedule/port.h"

static unsigned flags_of(const struct op *op)
{
    if (op->io.is_background)
        return IO_BACKGROUND;
    return op->io.is_awaited || (op->request && op->piece.type == REQUEST_WRITE) ? IO_AWAITED : 0;
}

void op_promote(struct op *op)
{
    if (!op->io.is_background && !op->io.is_awaited)
        return;
    op->io.is_background = false;
    port_promote(op->client, op, flags_of(op), op->io.pending > 0);
}

void backing_io_note_done(struct client *client, const struct io *io, uint64_t started_ns)
{
    struct client_counters *counters = &client->counters;
    uint64_t now_ns = loop_now(client->engine->loop);
    port_disk_done(client, io, started_ns);
    if (io->result < 0 && io->result != -ENOTSUP) {
        counters->backing_errors++;
        if (log_limit_allows(&client->log_limit, now_ns))
            log_error("client %s: cannot %s its backing disk at byte %llu: %s", client->record.name,
                      io->type == IO_READ || io->type == IO_EXTENTS ? "read" : "write",
                      (unsigned long long)io->offset, strerror(-io->result));
    } else if (io->type == IO_READ) {
        counters->backing_reads++;
        counters->backing_read_bytes += io->length;
        counters->backing_read_ns += now_ns - started_ns;
    } else if (io->type == IO_WRITE) {
        counters->backing_writes++;
        counters->backing_write_bytes += io->length;
        counters->backing_write_ns += now_ns - started_ns;
    }
}

static void backing_io_done(struct io *io)
{
    struct op *op = io->owner;
    backing_io_note_done(op->client, io, op->io.started_ns);
    if (op->request && io->result == 0)
        flusher_note_disk_io(op->client, io);
    op_resume(op, io->result);
}

void op_backing_io(struct op *op, struct io io, op_step *step)
{
    struct client *client = op->client;
    io.flags |= flags_of(op);
    io.done = backing_io_done;
    io.owner = op;
    op->io.backing = io;
    op->step = step;
    op->io.started_ns = loop_now(client->engine->loop);
    port_submit_disk(client, &op->io.backing);
}

static struct io *io_of(struct op_block *block, bool is_copy)
{
    return is_copy ? &block->copy_io : &block->io;
}

static slot_id slot_for(const struct op_block *block, enum io_type type, bool is_copy)
{
    if (type == IO_READ)
        return block->source;
    return is_copy ? block->fresh_copy : block->fresh;
}

/* Hands the result to each block of the request, where the next step finds it. */
static void note_cache_io_done(struct op_block *block, bool is_copy)
{
    const struct io *io = io_of(block, is_copy);
    struct op *op = io->owner;
    struct engine *engine = op->client->engine;
    struct client_counters *counters = &op->client->counters;
    unsigned member = slot_member(&engine->map.slots, slot_for(block, io->type, is_copy));
    port_ssd_done(op->client, member, io, op->io.started_ns);
    for (uint32_t i = 1; i < io->length / engine->block_bytes; i++)
        io_of(&block[i], is_copy)->result = io->result;
    if (io->type == IO_READ) {
        counters->ssd_reads++;
        counters->ssd_read_bytes += io->length;
        counters->ssd_read_ns += loop_now(engine->loop) - op->io.started_ns;
    } else {
        counters->ssd_write_bytes += io->length;
        engine->data_write_bytes += io->length;
        engine->info->members[member].note.written_bytes += io->length;
    }
    if (--op->io.pending == 0)
        op_resume(op, 0);
}

static void cache_io_done(struct io *io)
{
    note_cache_io_done(CONTAINER_OF(io, struct op_block, io), false);
}

static void copy_io_done(struct io *io)
{
    note_cache_io_done(CONTAINER_OF(io, struct op_block, copy_io), true);
}

static void submit_runs(struct op *op, enum io_type type, bool is_copy)
{
    struct engine *engine = op->client->engine;
    struct op_block *blocks = op->buffer.blocks;
    for (uint64_t i = 0, length; i < op->piece.count; i += length) {
        slot_id id = slot_for(&blocks[i], type, is_copy);
        length = 1;
        if (!id)
            continue;
        unsigned member = slot_member(&engine->map.slots, id);
        struct io *io = io_of(&blocks[i], is_copy);
        if (!engine->info->members[member].device) {
            io->result = -ENODEV;
            continue;
        }
        uint64_t most = port_ssd_most_bytes(op->client, member, flags_of(op)) / engine->block_bytes;
        most = min_u64(most, slot_neighbours(&engine->map.slots, id));
        while (i + length < op->piece.count && length < most &&
               slot_for(&blocks[i + length], type, is_copy) == id + length)
            length++;
        *io = (struct io){.type = type,
                          .flags = flags_of(op),
                          .offset = slot_offset(&engine->map.slots, id),
                          .length = (uint32_t)length * engine->block_bytes,
                          .data = op->buffer.data + i * engine->block_bytes,
                          .done = is_copy ? copy_io_done : cache_io_done,
                          .owner = op};
        op->io.requests++;
        op->io.pending++;
        port_submit_ssd(op->client, member, io);
    }
}

void op_cache_io(struct op *op, enum io_type type, op_step *step)
{
    op->step = step;
    op->io.started_ns = loop_now(op->client->engine->loop);
    op->io.requests = 0;
    submit_runs(op, type, false);
    if (type == IO_WRITE)
        submit_runs(op, type, true);
    if (op->io.pending == 0)
        step(op);
}
