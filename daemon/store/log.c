/*
 * The log's writer. It appends records to a buffer and hands the buffer's pages to every mirror,
 * one write at a time. Positions only grow within a log, and tail <= written <= end. No record
 * crosses a page, and the end never comes round to the tail.
 */
#include <string.h>

#include "store/private.h"

#define REACH_BYTES_MAX MIB
#define REACH_SHARE 8

_Static_assert(REACH_BYTES_MAX <= UINT32_MAX, "a superblock gives the reach in four bytes");

void log_restart(struct store *store, uint64_t position, uint64_t nonce, uint32_t mirrors)
{
    struct log *log = &store->log;
    log->nonce = nonce;
    log->mirrors = mirrors;
    log->journal_bytes = UINT64_MAX;
    for (unsigned i = 0; i < MEMBERS; i++)
        if (mirrors & MEMBER_BIT(i))
            log->journal_bytes =
                min_u64(log->journal_bytes, store->info.members[i].geometry.journal_bytes);
    log->tail = log->base = log->written = log->end = log->counted = position;
    log->writing_end = 0;
}

bool log_buffer_has_room(const struct log *log)
{
    return log->end - log->base + LOG_SLACK_BYTES <= LOG_BUFFER_BYTES;
}

uint32_t log_reach_bytes(const struct log *log)
{
    return (uint32_t)min_u64(REACH_BYTES_MAX, log->journal_bytes / REACH_SHARE);
}

static void encode_at_end(struct store *store, const struct record *record)
{
    struct log *log = &store->log;
    INVARIANT(round_up(log->end + 1, PAGE_BYTES) - log->base <= LOG_BUFFER_BYTES);
    INVARIANT(round_up(log->end + 1, PAGE_BYTES) - log->tail <= log->journal_bytes);
    uint8_t *at = log->buffer + (log->end - log->base);
    if (log->end % PAGE_BYTES == 0)
        memset(at, 0, PAGE_BYTES);
    record_encode(record, store->info.block_bytes, log->nonce, log->end, at);
}

void log_pad(struct store *store)
{
    struct log *log = &store->log;
    if (log->end % PAGE_BYTES == 0)
        return;
    encode_at_end(store, &(struct record){.type = RECORD_PAD});
    log->end = round_up(log->end, PAGE_BYTES);
}

void log_append(struct store *store, const struct record *record)
{
    uint32_t length = record_bytes(record, store->info.block_bytes);
    if (store->log.end % PAGE_BYTES + length > PAGE_BYTES)
        log_pad(store);
    encode_at_end(store, record);
    store->log.end += length;
}

void log_finish_write(struct store *store)
{
    struct log *log = &store->log;
    if (log->writing_end == 0 || log->write.pending)
        return;
    uint64_t reached = log->writing_end;
    log->writing_end = 0;
    uint32_t failed = fanout_take_failed(&log->write);
    if (failed) {
        rewrite_request(store, failed);
        return;
    }
    log->written = reached;
    if (!store->rewrite.active)
        store->info.written = log->writing_sequence;
    uint64_t base = round_down(reached, PAGE_BYTES);
    memmove(log->buffer, log->buffer + (base - log->base), round_up(log->end, PAGE_BYTES) - base);
    log->base = base;
}

/* The first place after `base` where a journal area wraps. */
static uint64_t next_wrap(const struct store *store)
{
    uint64_t wrap = UINT64_MAX;
    for (unsigned i = 0; i < MEMBERS; i++)
        if (store->log.mirrors & MEMBER_BIT(i))
            wrap = min_u64(
                wrap, round_up(store->log.base + 1, store->info.members[i].geometry.journal_bytes));
    return wrap;
}

/*
 * A sync after the first write to a place in a file has to commit the file system's journal too.
 * So while commits are frequent, the journal area's first lap is zeroed ahead, in larger steps. A
 * rewrite must not: an earlier attempt's records may lie there.
 */
static uint64_t zero_ahead(struct store *store, uint64_t pages_end)
{
    struct log *log = &store->log;
    uint64_t end = min_u64(log->base + LOG_BUFFER_BYTES, log->journal_bytes);
    if (!store->commit.is_frequent || store->rewrite.active || pages_end <= log->zeroed ||
        pages_end >= end)
        return pages_end;
    memset(log->staging + (pages_end - log->base), 0, end - pages_end);
    store_count_written(store, log->mirrors, end - pages_end);
    log->zeroed = end;
    return end;
}

/* A rewrite holds back a half-filled page: an earlier attempt's may lie there whole. */
static uint64_t writable_end(const struct store *store)
{
    bool is_listing = store->rewrite.active && store->checkpoint.stage < CHECKPOINT_COMMIT;
    return is_listing ? round_down(store->log.end, PAGE_BYTES) : store->log.end;
}

void log_start_write(struct store *store)
{
    struct log *log = &store->log;
    uint64_t end = writable_end(store);
    if (log->writing_end != 0 || log->written >= end)
        return;
    log->writing_end = min_u64(end, next_wrap(store));
    log->writing_sequence =
        log->writing_end == log->end ? store->info.appended : store->info.written;
    uint64_t pages_end = round_up(log->writing_end, PAGE_BYTES);
    memcpy(log->staging, log->buffer, pages_end - log->base);
    uint64_t length = zero_ahead(store, pages_end) - log->base;
    for (unsigned i = 0; i < MEMBERS; i++) {
        if (!(log->mirrors & MEMBER_BIT(i)))
            continue;
        const struct geometry *geometry = &store->info.members[i].geometry;
        fanout_submit(&log->write, i,
                      (struct io){.type = IO_WRITE,
                                  .flags = IO_BUFFERED,
                                  .offset = geometry_journal_offset(geometry) +
                                            log->base % geometry->journal_bytes,
                                  .length = (uint32_t)length,
                                  .data = log->staging});
        store_count_written(store, MEMBER_BIT(i), pages_end - log->counted);
    }
    log->counted = pages_end;
}
