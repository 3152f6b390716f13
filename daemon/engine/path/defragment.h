/*
 * A write always goes to a new slot, so small writes scatter a range over the SSD, and a large read
 * of it then takes a request for each block. Such a read has all the data at hand, so it writes the
 * blocks back side by side. That happens only where it evicts nothing and spends no write budget.
 */
#pragma once

#include "engine/op/op.h"

/* For a read whose blocks are loaded. True if they should all be stored again. */
bool defragment_is_worthwhile(const struct op *op);
