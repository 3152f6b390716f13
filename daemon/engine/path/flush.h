/*
 * A guest's flush, or the end of a write with FUA. It commits the client's records, and flushes the
 * backing disk only if the guest has changed that since its last flush.
 */
#pragma once

#include "engine/op/op.h"

void flush_begin(struct op *op, op_step *then);
