/* The part of a request that an op works on at one time, and how it lies over blocks and sectors.
 */
#pragma once

#include "engine/core/client.h"

struct op;

#define PIECE_BYTES BIN_BYTES /* so that a piece can be cut to lie in one bin */
#define PIECE_BLOCKS_MAX STORE_BURST_ENTRIES

_Static_assert(PIECE_BYTES / BLOCK_BYTES_MIN <= PIECE_BLOCKS_MAX,
               "the room that the journal promises is enough for the records of one piece");
_Static_assert(PIECE_BYTES % BLOCK_BYTES_MAX == 0, "a piece holds whole blocks");

struct piece {
    enum request_type type; /* the ends of a request to zero are writes */
    uint64_t offset, end;   /* bytes */
    uint64_t first, count;  /* blocks */
    uint64_t started_ns;    /* for the first piece, when the request came */
    uint64_t zero_end;      /* of a piece of zeroes that is written part by part, under one lock */
    bool is_last;
};

void op_set_piece(struct op *op, uint64_t offset, uint64_t end);
/* The sectors of that block of which the piece has any byte, and those of which it has all. */
sector_mask op_touched(const struct op *op, uint64_t block);
sector_mask op_covered(const struct op *op, uint64_t block);
bool op_overlaps_dirty(const struct op *op);
