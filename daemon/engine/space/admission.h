/*
 * Decides which data is worth a write to the SSD, by the IO policy in the client's plan. A block
 * that is read and not admitted is remembered, so that its second read can earn it a place.
 */
#pragma once

#include "engine/op/op.h"

/* When the blocks that a read has missed get a place. */
enum read_entry {
    ENTRY_AT_ONCE,
    ENTRY_IF_SEEN,
    ENTRY_NOT_YET,
};

bool admits_write(const struct op *op);
enum read_entry admission_judge_read(const struct op *op);
/* Notes a guest's read of a block that is now in the op's buffer. True if the SSD should get it. */
bool admits_read(struct op *op, uint64_t index, enum read_entry entry);
/* Sizes the memory of blocks that were read once to the client's plan. */
void admission_fit(struct client *client);
void admission_forget(struct client *client);
