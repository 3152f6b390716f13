/* Copies one run of neighbouring dirty blocks to the backing disk, in as few writes as it can. */
#include "engine/private.h"

static void finish(struct op *run)
{
    struct cleaner *cleaner = &run->client->cleaner;
    for (uint64_t i = 0; i < run->count && run->result == 0; i++) {
        struct op_block *block = &run->blocks[i];
        if (block->slot && block->have && block->need) {
            cleaner->batch[cleaner->batch_count++] = block->slot;
            run->client->engine->written_back++;
            block->slot = 0;
        }
    }
    if (run->result < 0)
        cleaner->error = run->result;
    load_unpin(run);
    op_unlock_backing(run);
    run->count = 0;
    cleaner->runs_in_flight--;
    cleaner_wake(run->client);
    throttle_review(run->client);
}

static void write_next_span(struct op *run);

/* What a guest has changed on the disk meanwhile must not be overwritten from the buffer. */
static void relocked(struct op *run)
{
    struct client *client = run->client;
    for (uint64_t i = 0; i < run->count; i++) {
        struct op_block *block = &run->blocks[i];
        slot_id id = block->slot && slot_of(&client->map, block->slot)->mapped ? block->slot : 0;
        if (!id && block->need && map_dirty_sectors(&client->map, run->first + i))
            client->cleaner.pass_is_whole = false;
        block->need &= dirty_of(&client->map, id);
        block->have &= valid_of(&client->map, id);
    }
    write_next_span(run);
}

/* A run may take many writes, and a guest that needs its range waits for one of them at most. */
static void let_guests_pass(struct op *run)
{
    if (!run->is_awaited || run->result < 0) {
        write_next_span(run);
        return;
    }
    run->is_awaited = false;
    op_unlock_backing(run);
    op_lock_backing(run, RULE(cleaner_rechecks_range) ? relocked : write_next_span);
}

/* A write runs on over clean cached sectors to reach more dirty ones, as that saves a seek. */
static void write_next_span(struct op *run)
{
    const struct engine *engine = run->client->engine;
    uint64_t per_block = engine->block_bytes / SECTOR_BYTES, start = UINT64_MAX, end = 0;
    while (run->result == 0 && run->cursor < run->count * per_block) {
        const struct op_block *block = &run->blocks[run->cursor / per_block];
        bool whole = block->have == engine->whole_block;
        uint64_t next = run->cursor + (whole ? per_block : 1);
        if (whole ? block->need != 0
                  : sectors_have(block->need & block->have, run->cursor % per_block)) {
            start = min_u64(start, run->cursor);
            end = next;
        } else if (end && !sectors_have(block->have, run->cursor % per_block)) {
            break;
        }
        run->cursor = next;
    }
    uint64_t size = run->client->record.size_bytes;
    if (end == 0 || run->offset + start * SECTOR_BYTES >= size) {
        finish(run);
        return;
    }
    start = run->offset + start * SECTOR_BYTES;
    end = min_u64(run->offset + end * SECTOR_BYTES, size);
    op_backing_io(run,
                  (struct io){.type = IO_WRITE,
                              .offset = start,
                              .length = (uint32_t)(end - start),
                              .data = op_data_at(run, start)},
                  let_guests_pass);
}

static void locked(struct op *run)
{
    const struct client *client = run->client;
    op_clear_blocks(run);
    for (uint64_t i = 0; i < run->count; i++) {
        slot_id id = map_find(&client->map, run->first + i);
        if (id && (client->cleaner.with_lost || !slot_of(&client->map, id)->lost))
            run->blocks[i].need = dirty_of(&client->map, id);
        if (id && !dirty_of(&client->map, id) && client->plan.io_policy.bridge_bytes)
            run->blocks[i].wish = SECTORS_ALL;
    }
    run->cursor = 0;
    load_cached(run, let_guests_pass);
}

void clean_run_begin(struct op *run, uint64_t first, uint64_t count)
{
    uint32_t block_bytes = run->client->engine->block_bytes;
    run->result = 0;
    run->is_awaited = false;
    run->is_background = !cleaner_is_urgent(run->client);
    op_set_piece(run, first * block_bytes, (first + count) * block_bytes);
    run->client->cleaner.runs_in_flight++;
    op_lock_backing(run, locked);
}
