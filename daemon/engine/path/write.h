/*
 * A guest's write. Under write-back the data goes to fresh slots, then its records go to the
 * journal, and then it is answered. A write that gets no slots, or that the SSD fails, goes around
 * the cache.
 */
#pragma once

#include "engine/op/op.h"

void write_begin(struct op *op);
/* For an op that holds its cache lock already. */
void write_locked(struct op *op);
