/*
 * Reads more of the backing disk than a guest has asked for, and leaves it in the read buffer. This
 * is a request of its own, behind the miss, so the guest has its answer first. It takes no lock, so
 * nobody's write or hit waits for it. Instead it wants only blocks that are neither cached nor
 * being changed, and gives up each one that a change reaches meanwhile.
 */
#pragma once

#include "engine/op/op.h"

/* True if that block is being read ahead; `retry` is called when it has been. */
bool readahead_await(struct op *op, uint64_t block, op_step *retry);
/* Call it right after the op's own request to the disk, which then need not seek in between. */
void readahead_after_miss(const struct op *op);
/* For a read that needed no request. It keeps the read buffer filled in front of a stream. */
void readahead_continue(const struct op *op);
/* Drops what RAM holds of these blocks, or is about to get. Call it before they change. */
void copies_drop(struct client *client, uint64_t first, uint64_t count);
