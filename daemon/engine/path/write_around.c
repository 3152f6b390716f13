/*
 * Changes that go to the backing disk: writes around or through the cache, zeroes and trims. The
 * disk changes first and the cache forgets afterwards, so a crash between leaves the old value.
 */
#include <errno.h>

#include "engine/private.h"

#define FORGET_BLOCKS_PER_TURN 4096U

static void leave_disk(struct op *op)
{
    op_unlock_backing(op);
    freeze_note_change_ended(op->client);
}

static void recorded(struct op *op)
{
    if (op->result < 0 || op->type != REQUEST_WRITE || !op->may_cache) {
        op_end_piece(op);
        return;
    }
    op_answer_early(op);
    for (uint64_t i = 0; i < op->count; i++) {
        op->blocks[i].have |= op_covered(op, op->first + i);
        op->blocks[i].to_store = true;
    }
    install_clean(op);
}

/* After a failure the disk's content is unknown: clean copies go, and dirty sectors stay. */
static void forget_range(struct op *op)
{
    struct client *client = op->client;
    struct store *store = client->engine->store;
    uint64_t end = op->first + op->count;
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
    if (client->last_sequence > client->engine->info->written && RULE(clear_before_answer))
        store_await_written(store, client->last_sequence, op_waiter(op, recorded));
    else
        recorded(op);
}

static void settled(struct op *op)
{
    /* A flush that failed meanwhile may have taken this write with it. */
    if (op->result == 0 && op->sync_failures != op->client->flusher.failures)
        op->result = -EIO;
    op->cursor = op->first;
    forget_range(op);
}

static void disk_changed(struct op *op)
{
    struct client *client = op->client;
    /* The disk keeps what it had, which a trimmed range may show, so nothing needs a flush. */
    if (op->result == -ENOTSUP && op->type == REQUEST_TRIM) {
        op->result = 0;
        op->cursor = op->first;
        forget_range(op);
        return;
    }
    if (op->result == -ENOTSUP && op->type == REQUEST_ZERO) {
        leave_disk(op);
        op_end_piece(op);
        return;
    }
    if (op->result == 0)
        client->flusher.unsynced = client->flusher.at_risk = true;
    /* The dirty copy may be the only one that a flush covered, until this one is as safe. */
    if (op->result == 0 && op_overlaps_dirty(op) && RULE(bypass_syncs_backing))
        flusher_flush(client, op_waiter(op, settled));
    else
        settled(op);
}

static struct io write_request(const struct op *op)
{
    uint64_t start = op->offset, end = op->end;
    uint32_t block_bytes = op->client->engine->block_bytes;
    if (sectors_have(op->blocks[0].need, start % block_bytes / SECTOR_BYTES))
        start = round_down(start, SECTOR_BYTES);
    if (sectors_have(op->blocks[op->count - 1].need, (end - 1) % block_bytes / SECTOR_BYTES))
        end = min_u64(round_up(end, SECTOR_BYTES), op->client->record.size_bytes);
    return (struct io){.type = IO_WRITE,
                       .offset = start,
                       .length = (uint32_t)(end - start),
                       .data = op_data_at(op, start)};
}

static struct io discard_request(const struct op *op)
{
    unsigned flags = op->request->flags;
    return (struct io){.type = op->type == REQUEST_TRIM ? IO_TRIM : IO_ZERO,
                       .flags = (flags & REQUEST_NO_HOLE ? IO_NO_HOLE : 0) |
                                (flags & REQUEST_FAST_ZERO ? IO_FAST : 0),
                       .offset = op->offset,
                       .length = (uint32_t)(op->end - op->offset)};
}

static void change_disk(struct op *op)
{
    op->sync_failures = op->client->flusher.failures;
    op_backing_io(op, op->type == REQUEST_WRITE ? write_request(op) : discard_request(op),
                  disk_changed);
}

static void edges_loaded(struct op *op)
{
    if (op->result < 0) {
        freeze_note_change_ended(op->client);
        op_end_piece(op);
        return;
    }
    write_copy_in(op);
    op_lock_backing(op, change_disk);
}

/* Part of a dirty sector cannot go alone, as the disk lacks the rest of it. */
void write_around_begin(struct op *op)
{
    struct client *client = op->client;
    freeze_note_change_begun(client);
    op->may_cache &= client_write_policy(client) == WRITE_POLICY_WT;
    op_clear_blocks(op);
    for (uint64_t i = 0; i < op->count; i++) {
        uint64_t block = op->first + i;
        sector_mask untouched = client->engine->whole_block & ~op_covered(op, block);
        sector_mask partial = op_touched(op, block) & untouched;
        op->blocks[i].need = partial ? partial & map_dirty_sectors(&client->map, block) : 0;
        op->blocks[i].wish = op->may_cache ? untouched : 0;
    }
    load_blocks(op, edges_loaded);
}

/* A frozen disk takes no discard, so zeroes are written as data, as many as the buffer holds. */
static void discard_while_frozen(struct op *op)
{
    uint32_t block_bytes = op->client->engine->block_bytes;
    bool is_first_piece = op->request->progress == op->end - op->offset;
    if (op->type == REQUEST_ZERO && (op->request->flags & REQUEST_FAST_ZERO) && is_first_piece)
        op->result = -ENOTSUP;
    if (op->type == REQUEST_TRIM || op->result < 0) {
        op_end_piece(op);
        return;
    }
    op->type = REQUEST_WRITE;
    op->zero_end = op->end;
    op_set_piece(op, op->offset, min_u64(op->end, (op->first + op->memory_blocks) * block_bytes));
    write_locked(op);
}

static void discard_locked(struct op *op)
{
    if (freeze_bars_disk(&op->client->freeze) && RULE(freeze_bars_discards)) {
        discard_while_frozen(op);
        return;
    }
    freeze_note_change_begun(op->client);
    copies_drop(op->client, op->first, op->count);
    op_lock_backing(op, change_disk);
}

void discard_resume(struct op *op)
{
    op->type = REQUEST_ZERO;
    op_set_piece(op, op->end, op->zero_end);
    discard_locked(op);
}

void discard_begin(struct op *op)
{
    op_lock(op, true, discard_locked);
}
