/*
 * Keeps the cache warm across stops and crashes. The journal names only dirty blocks, so each
 * device also has a saved index of all its slots. writer.h and loader.h say how that is written and
 * read.
 *
 * The index lags behind the cache, and no request ever waits for it. So it may name a block that
 * has changed since. It is believed only for a client that the journal calls settled:
 *
 *                 no change since its attach or detach,     the writers have
 *                 and its disk is flushed                   caught up
 *    UNSETTLED ----------------------------------> SETTLING ----------------> SETTLED
 *        ^                                             |                         |
 *        +------------- a change, or a purge of its clean blocks ----------------+
 *
 * A change waits for the commit of the last step (durability/journal.h).
 */
#pragma once

#include "engine/core/cache.h"

/* After the store has started. It loads a small index at once, turning the loop. */
struct saved_index *saved_index_open(struct engine *engine);
/* Finishes the load, brings the index up to date and settles whom it can, turning the loop. */
void saved_index_close(struct saved_index *saved);
void saved_index_free(struct saved_index *saved);
