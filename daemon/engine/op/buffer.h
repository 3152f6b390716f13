/*
 * An op's own memory: the data of its piece, and what it knows of each block. Data is copied here
 * first, because the guest's memory may change between a checksum and a write.
 */
#pragma once

#include "engine/core/client.h"

struct op;

struct op_block {
    sector_mask need;    /* a load must bring these, or fail */
    sector_mask wish;    /* and these if they are cached */
    sector_mask have;    /* in the buffer */
    sector_mask lost;    /* dirty and unreadable */
    sector_mask written; /* becomes dirty when the block is stored */
    slot_id slot;        /* pinned, to read */
    slot_id copy;        /* pinned: the second copy of `slot` */
    slot_id source;      /* the one of these two that is being read */
    slot_id fresh;       /* reserved, to write */
    slot_id fresh_copy;  /* reserved on another device, for the same data */
    uint32_t checksum;
    bool fetched;                         /* from the backing disk */
    bool from_ram, from_buffer, was_used; /* the last: while it was in the read buffer */
    bool to_store, to_mirror;
    bool needs_repair; /* one of its two slots is in doubt */
    struct io io, copy_io;
};

struct op_buffer {
    void *memory;
    size_t bytes;
    uint64_t capacity, blocks_in_use;
    struct op_block *blocks;
    uint8_t *data;
    uint8_t *shadow; /* for a backing read that spans cached sectors */
};

size_t op_memory_bytes(const struct engine *engine, uint64_t blocks);
/* False if the arena has no room now. */
bool op_take_memory(struct op *op, struct arena *arena, uint64_t blocks);
void op_give_memory(struct op *op, struct arena *arena);
/* Call it at the beginning of each attempt at a piece. */
void op_clear_blocks(struct op *op);
/* By the offset on the disk, and by the index in the piece. */
uint8_t *op_data_at(const struct op *op, uint64_t offset);
uint8_t *op_block_data(const struct op *op, uint64_t index);
/* Copies the guest's data for the piece. The ends of a request to zero get zeroes. */
void op_copy_in(struct op *op);
