/*
 * Brings the sectors that an op needs into its buffer, from RAM, the SSD or the backing disk.
 *
 * 1. Whatever comes from the SSD is checked against its checksum.
 * 2. A clean block that fails is dropped and read from the disk. A dirty one becomes lost, and a
 *    load that needs its dirty sectors fails. The disk's older data is never given in their place.
 */
#pragma once

#include "engine/op/op.h"

/* Loads each block's `need`, and as much of its `wish` as is cached. */
void load_blocks(struct op *op, op_step *then);
/* Reads only the SSD, and leaves the slots pinned. */
void load_cached(struct op *op, op_step *then);
void load_unpin(struct op *op);
