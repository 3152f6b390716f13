/*
 * Widens a read of the backing disk, and leaves the extra blocks in the read buffer. It takes no
 * lock on them, so nobody's write or hit waits for it. Instead it wants only blocks that are
 * neither cached nor being changed, and gives up each one that a change reaches meanwhile.
 */
#pragma once

#include "engine/op/op.h"

/* True if another op is reading that block; `retry` is called when it has. */
bool readahead_await(struct op *op, uint64_t block, op_step *retry);
/* True if `io` now reads more than these blocks. readahead_end must then follow it. */
bool readahead_begin(struct op *op, uint64_t first, uint64_t end, struct io *io);
void readahead_end(struct op *op);
/* Drops what RAM holds of these blocks, or is about to get. Call it before they change. */
void copies_drop(struct client *client, uint64_t first, uint64_t count);
