/*
 * Copies clean blocks to other slots, in the time that guests leave. It takes no lock: a slot's
 * data never changes, so the copy is good if the old slot is still mapped when it is done. A block
 * that cannot be copied is dropped.
 */
#pragma once

#include "engine/core/client.h"
#include "engine/map/audit.h"

/* The task is deferred whenever a move ends. */
struct mover *mover_new(struct engine *engine, struct task *progress);
void mover_free(struct mover *mover);
bool mover_is_idle(const struct mover *mover);
bool mover_is_full(const struct mover *mover);
/* For a mapped slot that is not journalled, and a free slot that the caller has reserved. */
void mover_move(struct mover *mover, slot_id from, slot_id to);
void mover_audit(const struct mover *mover, struct audit *audit);
