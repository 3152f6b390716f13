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

/* Hands the result to each block of the request, where the next step finds it. */
static void cache_io_done(struct io *io)
{
    struct op *op = io->owner;
    struct engine *engine = op->client->engine;
    struct client_counters *counters = &op->client->counters;
    struct op_block *block = CONTAINER_OF(io, struct op_block, io);
    slot_id id = io->type == IO_READ ? block->slot : block->fresh;
    unsigned member = slot_member(&engine->map.slots, id);
    port_ssd_done(op->client, member, io, op->io.started_ns);
    for (uint32_t i = 1; i < io->length / engine->block_bytes; i++)
        block[i].io.result = io->result;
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

static slot_id slot_for(const struct op *op, enum io_type type, uint64_t index)
{
    return type == IO_READ ? op->buffer.blocks[index].slot : op->buffer.blocks[index].fresh;
}

void op_cache_io(struct op *op, enum io_type type, op_step *step)
{
    struct engine *engine = op->client->engine;
    op->step = step;
    op->io.started_ns = loop_now(engine->loop);
    op->io.requests = 0;
    for (uint64_t i = 0, length; i < op->piece.count; i += length) {
        slot_id id = slot_for(op, type, i);
        length = 1;
        if (!id)
            continue;
        unsigned member = slot_member(&engine->map.slots, id);
        struct io *io = &op->buffer.blocks[i].io;
        if (!engine->info->members[member].device) {
            io->result = -ENODEV;
            continue;
        }
        uint64_t most = port_ssd_most_bytes(op->client, member, flags_of(op)) / engine->block_bytes;
        most = min_u64(most, slot_neighbours(&engine->map.slots, id));
        while (i + length < op->piece.count && length < most &&
               slot_for(op, type, i + length) == id + length)
            length++;
        *io = (struct io){.type = type,
                          .flags = flags_of(op),
                          .offset = slot_offset(&engine->map.slots, id),
                          .length = (uint32_t)length * engine->block_bytes,
                          .data = op->buffer.data + i * engine->block_bytes,
                          .done = cache_io_done,
                          .owner = op};
        op->io.requests++;
        op->io.pending++;
        port_submit_ssd(op->client, member, io);
    }
    if (op->io.pending == 0)
        step(op);
}
