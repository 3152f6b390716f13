/*
 * What `cache.mirror` asks for and allows at this moment. A mirrored cache takes a dirty block only
 * if two devices hold its data and two the journal. Otherwise it is degraded: it writes through,
 * and cleans what is dirty. These functions only compute.
 */
#pragma once

#include "engine/core/client.h"

static inline bool mirror_is_wanted(const struct engine *engine)
{
    return engine->params.settings.is_mirrored;
}

bool mirror_is_degraded(const struct engine *engine);
/* How many dirty blocks the devices can hold, with their copies if those are wanted. */
uint64_t mirror_dirty_capacity(const struct engine *engine);
/* The dirty blocks that fit into so many slots. */
uint64_t mirror_scale(const struct engine *engine, uint64_t slots);
/* The client has readable dirty blocks that lack a good second copy, and should not. */
bool mirror_is_owed(const struct client *client);
/* The dirty blocks that have exactly one good copy. */
uint64_t mirror_count_single(const struct engine *engine);
/* The dirty blocks that the loss of one more device could take. */
uint64_t mirror_count_exposed(const struct engine *engine);
