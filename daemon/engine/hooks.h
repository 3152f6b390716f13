/* The callbacks by which the store and the lower parts of the engine reach the higher ones. */
#pragma once

#include "engine/core/wakeups.h"

extern const struct wakeups engine_wakeups;

struct store_hooks engine_store_hooks(struct engine *engine);
