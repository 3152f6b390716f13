/*
 * What each sector of a guest's disk may hold. Changes are numbered as they are submitted, and a
 * sector's content names the disk, the sector and the write, so wrong data cannot pass for right.
 */
#pragma once

#include "common/bounds.h"

#define MODEL_SECTORS 512U
#define MODEL_BYTES ((uint64_t)MODEL_SECTORS * SECTOR_BYTES)

struct model {
    unsigned disk;
    uint32_t last_change;
    uint32_t answered[MODEL_SECTORS]; /* the newest change that the guest may rely on */
    uint32_t flushed[MODEL_SECTORS];  /* and that even a power loss must keep */
    uint32_t zeroed[MODEL_SECTORS];   /* the newest that may have left zeroes */
};

void model_fill(const struct model *model, uint64_t sector, uint32_t change, uint8_t *data);
/* NULL if the data is from change `oldest` or a later one; otherwise what is wrong with it. */
const char *model_judge(const struct model *model, uint64_t sector, uint32_t oldest,
                        const uint8_t *data);
void model_raise(uint32_t *floors, uint64_t first, uint64_t count, uint32_t change);
void model_flush(struct model *model, const uint32_t *answered_before);
void model_lose_power(struct model *model);
