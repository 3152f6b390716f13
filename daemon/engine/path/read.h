/* Reads and cache hints. The guest has its answer before the blocks that it missed are cached. */
#pragma once

#include "engine/op/op.h"

void read_begin(struct op *op);
