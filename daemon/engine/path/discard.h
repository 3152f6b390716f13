/* Zeroes and trims. They go around the cache, unless the disk is frozen. */
#pragma once

#include "engine/op/op.h"

void discard_begin(struct op *op);
/* Goes on with the rest of a piece of zeroes that is written as data. */
void discard_resume(struct op *op);
