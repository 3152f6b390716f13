#include "engine/path/write_around.h"

#include <errno.h>

#include "engine/durability/flusher.h"
#include "engine/durability/journal.h"
#include "engine/limits/limits.h"
#include "engine/path/install.h"
#include "engine/path/load.h"
#include "store/rules.h"

#define FORGET_BLOCKS_PER_TURN 4096U

static void leave_disk(struct op *op)
{
    op_unlock_backing(op);
    barrier_note_change_ended(op->client);
}

static void recorded(struct op *op)
{
    if (op->result < 0 || op->piece.type != REQUEST_WRITE || !op->may_cache) {
        op_end_piece(op);
        return;
    }
    op_answer_early(op);
    for (uint64_t i = 0; i < op->piece.count; i++) {
        op->buffer.blocks[i].have |= op_covered(op, op->piece.first + i);
        op->buffer.blocks[i].to_store = true;
    }
    install_clean(op);
}

/* After a failure the disk's content is unknown: clean copies go, and dirty sectors stay. */
static void forget_range(struct op *op)
{
    struct client *client = op->client;
    struct store *store = client->engine->store;
    uint64_t end = op->piece.first + op->piece.count;
    for (unsigned work = 0; (op->cursor = map_skip_empty(&client->map, op->cursor)) < end; work++) {
        if (work == FORGET_BLOCKS_PER_TURN) {
            op_yield(op, forget_range);
            return;
        }
        slot_id id = map_find(&client->map, op->cursor);
        sector_mask sectors = id ? op_touched(op, op->cursor) : 0;
        if (op->result == 0 && (dirty_of(&client->map, id) & sectors)) {
            if (!store_has_room(store)) {
                store_await_room(store, op_waiter(op, forget_range));
                return;
            }
            journal_clear(client, id, sectors);
            if (!dirty_of(&client->map, id))
                sectors = SECTORS_ALL;
        }
        if (id && (op->result == 0 || RULE(failed_change_drops_copies)))
            map_invalidate(&client->map, id, sectors);
        op->cursor++;
    }
    leave_disk(op);
    /* The cleaner's records count too: without them a restart would bring old data back. */
    if (journal_last_sequence(client) > client->engine->info->written && RULE(clear_before_answer))
        store_await_written(store, journal_last_sequence(client), op_waiter(op, recorded));
    else
        recorded(op);
}

static void settled(struct op *op)
{
    /* A flush that failed meanwhile may have taken this write with it. */
    if (op->result == 0 && op->sync_failures != flusher_failures(op->client))
        op->result = -EIO;
    op->cursor = op->piece.first;
    forget_range(op);
}

static void disk_changed(struct op *op)
{
    struct client *client = op->client;
    /* The disk keeps what it had, which a trimmed range may show, so nothing needs a flush. */
    if (op->result == -ENOTSUP && op->piece.type == REQUEST_TRIM) {
        op->result = 0;
        op->cursor = op->piece.first;
        forget_range(op);
        return;
    }
    if (op->result == -ENOTSUP && op->piece.type == REQUEST_ZERO) {
        leave_disk(op);
        op_end_piece(op);
        return;
    }
    if (op->result == 0)
        flusher_note_change(client);
    /* The dirty copy may be the only one that a flush covered, until this one is as safe. */
    if (op->result == 0 && op_overlaps_dirty(op) && RULE(bypass_syncs_backing))
        flusher_flush(client, op_waiter(op, settled));
    else
        settled(op);
}

static struct io write_request(const struct op *op)
{
    uint64_t start = op->piece.offset, end = op->piece.end;
    uint32_t block_bytes = op->client->engine->block_bytes;
    if (sectors_have(op->buffer.blocks[0].need, start % block_bytes / SECTOR_BYTES))
        start = round_down(start, SECTOR_BYTES);
    if (sectors_have(op->buffer.blocks[op->piece.count - 1].need,
                     (end - 1) % block_bytes / SECTOR_BYTES))
        end = min_u64(round_up(end, SECTOR_BYTES), op->client->record.size_bytes);
    return (struct io){.type = IO_WRITE,
                       .offset = start,
                       .length = (uint32_t)(end - start),
                       .data = op_data_at(op, start)};
}

static struct io discard_request(const struct op *op)
{
    unsigned flags = op->request->flags;
    return (struct io){.type = op->piece.type == REQUEST_TRIM ? IO_TRIM : IO_ZERO,
                       .flags = (flags & REQUEST_NO_HOLE ? IO_NO_HOLE : 0) |
                                (flags & REQUEST_FAST_ZERO ? IO_FAST : 0),
                       .offset = op->piece.offset,
                       .length = (uint32_t)(op->piece.end - op->piece.offset)};
}

static void change_disk(struct op *op)
{
    op->sync_failures = flusher_failures(op->client);
    op_backing_io(op, op->piece.type == REQUEST_WRITE ? write_request(op) : discard_request(op),
                  disk_changed);
}

void write_around_change_disk(struct op *op)
{
    op_lock_backing(op, change_disk);
}

static void edges_loaded(struct op *op)
{
    if (op->result < 0) {
        barrier_note_change_ended(op->client);
        op_end_piece(op);
        return;
    }
    op_copy_in(op);
    write_around_change_disk(op);
}

/* Part of a dirty sector cannot go alone, as the disk lacks the rest of it. */
void write_around_begin(struct op *op)
{
    struct client *client = op->client;
    barrier_note_change_begun(client);
    op->may_cache &= client_write_policy(client) == WRITE_POLICY_WT;
    op_clear_blocks(op);
    for (uint64_t i = 0; i < op->piece.count; i++) {
        uint64_t block = op->piece.first + i;
        sector_mask untouched = client->engine->whole_block & ~op_covered(op, block);
        sector_mask partial = op_touched(op, block) & untouched;
        op->buffer.blocks[i].need = partial ? partial & map_dirty_sectors(&client->map, block) : 0;
        op->buffer.blocks[i].wish = op->may_cache ? untouched : 0;
    }
    load_blocks(op, edges_loaded);
}
