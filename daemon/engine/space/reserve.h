/*
 * Reserves fresh slots for an op, and evicts clean blocks to make room. It never waits.
 *
 * 1. A client within its quota loses no block to another. Its second copies count towards that.
 * 2. Reserved slots count towards the client's limit, so ops in flight cannot exceed it together.
 * 3. Every reservation ends with space_return, whether or not its slots were mapped.
 */
#pragma once

#include "engine/op/op.h"

/*
 * Gives a slot to each block marked `to_store`, or to none. In a mirrored cache, one that is also
 * marked `to_mirror` gets a second. An overdraft ignores the limit.
 */
bool space_take(struct op *op, bool overdraws);
/* Says how many of them will be dirty, which takes room in the journal. */
void space_reserve_dirty(struct op *op, uint64_t blocks);
void space_return(struct op *op);
/* Room for so many more blocks would first cost one that has been used again. */
bool space_would_evict_reused(struct client *client, uint64_t count);
/* False if it found only blocks that have to be written back first. */
bool space_evict_one(struct client *client);
