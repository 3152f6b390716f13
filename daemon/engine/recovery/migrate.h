/*
 * A device of format version 1 has no index area, so a start takes its last slots for one. Dirty
 * blocks there are copied to other slots first. The old log stays true until the start's rewrite
 * replaces it, and a migration that is cut short makes the same choices when it is repeated.
 */
#pragma once

#include "engine/core/cache.h"

/* After the replay, and before the free slots are known. It turns the loop. */
void migrate_devices(struct engine *engine);
