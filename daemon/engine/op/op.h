/*
 * A request in progress. It works through one piece at a time, as a chain of named steps, in
 * buffers of its own: the guest's memory may change between a checksum and a write.
 */
#pragma once

#include "common/plan/plan.h"
#include "engine/base/range_lock.h"
#include "engine/map/block_map.h"
#include "engine/request.h"

#define PIECE_BYTES MIB
#define PIECE_BLOCKS_MAX STORE_BURST_ENTRIES

_Static_assert(PIECE_BYTES / BLOCK_BYTES_MIN <= PIECE_BLOCKS_MAX,
               "the room that the journal promises is enough for the records of one piece");
_Static_assert(PIECE_BYTES % BLOCK_BYTES_MAX == 0 && PIECE_BYTES == BIN_BYTES,
               "a piece holds whole blocks, and can be cut to lie in one bin");

struct engine;
struct op;
typedef void op_step(struct op *op);

struct op_block {
    sector_mask need;    /* a load must bring these, or fail */
    sector_mask wish;    /* and these if they are cached */
    sector_mask have;    /* in the buffer */
    sector_mask lost;    /* dirty and unreadable */
    sector_mask written; /* becomes dirty when the block is stored */
    slot_id slot;        /* pinned, to read */
    slot_id fresh;       /* reserved, to write */
    uint32_t checksum;
    bool fetched;                         /* from the backing disk */
    bool from_ram, from_buffer, was_used; /* the last: while it was waiting */
    bool to_store;
    struct io io;
};

struct op {
    struct client *client;
    struct request *request; /* NULL once it is answered */
    op_step *step;
    int result;
    struct task task;
    struct waiter waiter; /* also its link while it is idle */
    unsigned pending_ios;
    uint64_t io_started_ns;
    struct io backing_io;
    struct readahead *readahead;

    /* The piece. */
    enum request_type type;
    uint64_t offset, end;
    uint64_t first, count; /* blocks */
    uint64_t cursor;
    uint64_t piece_started_ns; /* for the first piece, when the request came */
    uint64_t zero_end; /* of a piece of zeroes that is written part by part, under one lock */
    bool is_last, may_cache, may_widen, reads_ram, is_background;
    bool flushes_over_loss; /* a write that mends it later is not covered */
    bool is_throttled;      /* a write that adds to the work of a cleaner or a crowded disk */
    bool is_awaited;        /* a guest waits for its lock */
    bool has_waited;        /* for a lock */
    op_step *then;          /* after a load, a store or a flush */
    uint64_t purge_count, sync_failures, losses;
    uint64_t reserved, reserved_dirty;
    struct range_lock lock, backing_lock;

    void *memory;
    size_t memory_bytes;
    uint64_t memory_blocks, blocks_in_use;
    struct op_block *blocks;
    uint8_t *data;
    uint8_t *shadow; /* for a backing read that spans cached sectors */
};

/* op.c */
void op_init(struct op *op, struct client *client);
size_t op_memory_bytes(const struct engine *engine, uint64_t blocks);
void op_use_memory(struct op *op, void *memory, uint64_t blocks);
void op_set_piece(struct op *op, uint64_t offset, uint64_t end);
void op_clear_blocks(struct op *op);
uint8_t *op_data_at(const struct op *op, uint64_t offset);
sector_mask op_touched(const struct op *op, uint64_t block);
sector_mask op_covered(const struct op *op, uint64_t block);
bool op_overlaps_dirty(const struct op *op);
void op_yield(struct op *op, op_step *step);
struct waiter *op_waiter(struct op *op, op_step *step);
void op_lock(struct op *op, bool exclusive, op_step *step);
void op_lock_backing(struct op *op, op_step *step);
void op_unlock_backing(struct op *op);
/* Its requests, queued or to come, compete like those of a guest. */
void op_promote(struct op *op);
void op_backing_io(struct op *op, struct io io, op_step *step);
/* For the blocks whose `slot`, or for a write `fresh`, is set. Neighbours share a request. */
void op_cache_io(struct op *op, enum io_type type, op_step *step);

/* dispatch.c */
void dispatch_admit(struct task *task);
/* Answers now if nothing that the guest waits for is left. */
void op_answer_early(struct op *op);
void op_end_piece(struct op *op);

/* load.c */
void load_cached(struct op *op, op_step *then);
void load_blocks(struct op *op, op_step *then);
void load_unpin(struct op *op);

/* around.c */
/* True if another op is reading that block; `retry` is called when it has. */
bool readahead_await(struct op *op, uint64_t block, op_step *retry);
/* True if `io` now reads more than these blocks; around_end must follow it. */
bool readahead_begin(struct op *op, uint64_t first, uint64_t end, struct io *io);
void readahead_end(struct op *op);

/* admission.c */
bool budget_allows(const struct op *op, uint64_t blocks);
bool admits_write(const struct op *op);
/* Notes a guest's read of a block that is now in the op's buffer. True if the SSD should get it. */
bool admits_read(struct op *op, uint64_t index);

/* install.c */
void install_blocks(struct op *op, op_step *then);
/* Caches the blocks marked `to_store` if there is room at once, and ends the piece. */
void install_clean(struct op *op);

/* space.c */
enum space_verdict {
    SPACE_TAKEN,
    SPACE_WAITING, /* `retry` will be called */
    SPACE_NONE,
};
/* False if it found only blocks that have to be written back first. */
bool space_evict_one(struct client *client);
bool space_take(struct op *op);
enum space_verdict space_take_dirty(struct op *op, op_step *retry);
void space_reserve_dirty(struct op *op, uint64_t blocks);
void space_return(struct op *op);
void space_wake(struct client *client);
void space_retry(struct task *task);
void space_expire(struct task *task);

void read_begin(struct op *op);
void write_begin(struct op *op);
/* For an op that holds its lock already. */
void write_locked(struct op *op);
void write_copy_in(struct op *op);
void write_around_begin(struct op *op);
void discard_begin(struct op *op);
/* Goes on with the rest of a piece of zeroes. */
void discard_resume(struct op *op);
void extents_begin(struct op *op);
void flush_begin(struct op *op, op_step *then);
