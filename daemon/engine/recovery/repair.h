/* Checks slots and repairs second copies while no client is attached. It turns the loop. */
#pragma once

#include "engine/core/cache.h"

/* Reads a slot: 0, -EBADMSG for a wrong checksum, or the device's error. */
int repair_check_entry(struct engine *engine, const struct entry *entry);
/*
 * Makes each copy that the replay has doubted the same as its original, durably. This must come
 * before the new log, which vouches for both and lets the block's earlier version go.
 */
void repair_copies(struct engine *engine);
