/*
 * Puts blocks into the cache. It writes them to their fresh slots, and only then maps them and
 * journals the dirty ones. So neither a reader nor a record ever names a slot without its data.
 */
#pragma once

#include "engine/op/op.h"

/* For the blocks that have a fresh slot. It ends the op's reservation. */
void install_blocks(struct op *op, op_step *then);
/* Caches the blocks marked `to_store` if there is room at once, and ends the piece. */
void install_clean(struct op *op);
