/*
 * Lists the dirty blocks for a checkpoint of the journal, a few at a time while writes go on. Each
 * checkpoint flips a parity bit. A slot that already has the new parity was journalled since the
 * checkpoint began, so it need not be listed.
 */
#pragma once

#include "engine/core/cache.h"

struct snapshot *snapshot_new(struct engine *engine);
void snapshot_free(struct snapshot *snapshot);
void snapshot_note_put(const struct snapshot *snapshot, struct slot *slot);
/* struct store_hooks describes these two. */
void snapshot_begin(struct snapshot *snapshot, bool is_exclusive);
bool snapshot_next(struct snapshot *snapshot, struct entry *entry);
