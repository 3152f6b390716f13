/*
 * Divides the RAM level after the partitioner, whichever it is, has divided the SSD. A quarter goes
 * by weight, the rest where the clients' curves promise the most read hits, and what is left over
 * by weight again.
 */
#pragma once

#include "policy/scheme.h"

/* Sets each plan's ram_blocks, and changes nothing else. The capacity is in cache blocks. */
void plan_ram(struct planning *planning, uint64_t capacity);
