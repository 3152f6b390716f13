/*
 * Changes the size of a cache device under load, and keeps its blocks. A growth has nothing to do
 * in the second and third stage.
 *
 *   1. Wait until the saved index is loaded, as a free slot may hold a block until then.
 *   2. Empty the slots beyond the new end.
 *   3. Commit, so that no log on any device needs those slots.
 *   4. Wait until the index area is idle and no trim is in flight, and write a new log whose
 *      superblocks have the new geometry.
 *   5. Once that is durable, make the pool match it.
 *
 * A failure before the fourth stage leaves the device as it was.
 */
#pragma once

#include "engine/core/cache.h"
#include "engine/map/audit.h"

struct device_resize *device_resize_new(struct engine *engine);
void device_resize_free(struct device_resize *resize);
void device_resize_audit(const struct device_resize *resize, struct audit *audit);
