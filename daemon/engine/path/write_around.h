/*
 * Changes that go to the backing disk: writes around or through the cache, zeroes and trims.
 *
 * 1. The disk changes first and the cache forgets afterwards, so a crash between them leaves the
 *    old value.
 * 2. If the change covers dirty sectors, the disk is flushed before the journal forgets them. They
 *    may be the only copy that a guest's flush has covered.
 */
#pragma once

#include "engine/op/op.h"

/* For a write that holds its cache lock. */
void write_around_begin(struct op *op);
/* The common part, for a change that holds its cache lock and has told the barrier. */
void write_around_change_disk(struct op *op);
