/*
 * A clean stop: a fresh log, and after it the list of clean blocks. The next start replaces the
 * superblocks before it serves, so that list is never trusted once a slot may have changed.
 */
#include "common/log.h"
#include "common/random.h"
#include "store/private.h"

static bool await_write(struct store *store)
{
    struct log *log = &store->log;
    while (log->write.pending)
        store->params.loop->turn(store->params.loop);
    if (log->write.failed)
        return false;
    log_finish_write(store);
    return true;
}

/* The pump is stopped meanwhile, or it would take the long list as a reason for a checkpoint. */
static bool begin_next_write(struct store *store)
{
    if (!await_write(store))
        return false;
    log_start_write(store);
    loop_poll(store->params.loop);
    return true;
}

static bool write_warm(struct store *store, struct warm_list *warm, uint64_t log_start)
{
    uint64_t count = warm->count;
    struct log *log = &store->log;
    uint64_t room = log->journal_bytes - (log->end - log_start);
    uint64_t fitting = room / record_entry_bytes(store->info.block_bytes);
    struct record record = {.type = RECORD_KEEP};
    for (; warm->next(warm, &record.entry); count--) {
        if (count <= fitting)
            log_append(store, &record);
        /* One half of the buffer fills while the other is written. */
        while (!log_buffer_has_room(log) ||
               (!log->writing_end && log->end - log->base >= LOG_BUFFER_BYTES / 2))
            if (!begin_next_write(store))
                return false;
    }
    while (log->written < log->end)
        if (!begin_next_write(store))
            return false;
    return !(store_sync_now(store, store_present_members(store) | log->mirrors) & log->mirrors);
}

int store_close(struct store *store, struct warm_list *warm, struct error *error)
{
    struct loop *loop = store->params.loop;
    struct superblock *super = &store->root.super;
    if (store->params.inspect)
        return 0;
    int result = rewrite_now(store, error);
    if (result < 0)
        return result;
    while (store->log.write.pending || store->commit.stage != COMMIT_IDLE ||
           task_is_pending(&store->pump))
        loop->turn(loop);
    store->resting = true;
    task_cancel(&store->commit.timer);
    task_cancel(&store->anchor.timer);

    uint64_t start = round_up(store->log.end, PAGE_BYTES);
    log_restart(store, start, random_next(&store->random), store->log.mirrors);
    if (RULE(stop_lists_clean_blocks) && write_warm(store, warm, super->log.start))
        super->warm = (struct log_range){store->log.nonce, start, store->log.end};
    else
        log_warning("cannot save the list of clean blocks; the next start will be cold");

    super->flags = SUPERBLOCK_STOPPED;
    if (store->hooks.dirty_blocks(store->hooks.context) == 0)
        super->flags |= SUPERBLOCK_NO_DIRTY;
    root_begin(store, store->log.mirrors, super->log.start, super->log.end);
    while (!root_advance(store))
        loop->turn(loop);
    return 0;
}
