/* Answers a request for block status. A dirty block is data; the backing disk knows the rest. */
#pragma once

#include "engine/op/op.h"

void extents_begin(struct op *op);
