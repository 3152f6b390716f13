/*
 * Adds and removes cache devices under load, one at a time. A device leaves once it is empty.
 * Either change takes effect through a new log, whose superblocks list the members.
 */
#pragma once

#include "engine/core/cache.h"

struct device_change *device_change_new(struct engine *engine);
void device_change_free(struct device_change *change);
