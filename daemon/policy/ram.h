/* Divides the RAM level, by treating it as a cache of its own with the same clients. */
#pragma once

#include "policy/scheme.h"

/* Sets each plan's ram_blocks to the quota that `share` gives, and changes nothing else. */
void plan_ram(struct planning *planning, void (*share)(struct planning *ram));
/*
 * The usual way to share it. A quarter goes by weight, the rest where the clients' curves promise
 * the most read hits, and what is left over by weight again.
 */
void share_ram_by_hits(struct planning *ram);
