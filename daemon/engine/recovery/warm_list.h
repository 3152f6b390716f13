/*
 * Lists the cached blocks at a clean stop, so that the next start is warm. The journal itself names
 * only dirty blocks. Each client's blocks come coldest first, which restores their order.
 */
#pragma once

#include "engine/core/cache.h"

struct warm_walk {
    struct warm_list list;
    const struct engine *engine;
    unsigned queues_begun;
    slot_id slot;
};

void warm_walk_begin(struct warm_walk *walk, struct engine *engine);
