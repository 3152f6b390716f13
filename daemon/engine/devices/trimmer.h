/*
 * Tells the cache devices which slots are free, so that their flash need not keep them. It makes a
 * pass after a start or a change of the devices, and whenever a share of a pool has been freed.
 *
 * Only slots that could be used again at once are trimmed, and the pool lends them out meanwhile.
 * One trim is in flight at a time. It is sized to be short, and followed by a longer pause.
 */
#pragma once

#include "engine/core/cache.h"

struct trimmer *trimmer_new(struct engine *engine);
void trimmer_free(struct trimmer *trimmer);
/* Call it once the cache has started. After a format it turns the loop for up to a second. */
void trimmer_start(struct trimmer *trimmer);
/* Call it when a pool is new or has changed size. */
void trimmer_wake(struct trimmer *trimmer);
/* Turns the loop until no trim is in flight. The engine must be closing. */
void trimmer_stop(struct trimmer *trimmer);
