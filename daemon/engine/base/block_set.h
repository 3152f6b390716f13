/* A set of blocks that is exact for short ranges, and errs towards more blocks for long ones. */
#pragma once

#include "engine/base/range_set.h"

/* A zeroed one is empty. */
struct block_set {
    void *blocks; /* a Judy1 set */
    struct range_set long_ranges;
};

void block_set_add(struct block_set *set, uint64_t first, uint64_t end);
bool block_set_has(const struct block_set *set, uint64_t block);
/* Frees its memory, and leaves it empty. */
void block_set_clear(struct block_set *set);
