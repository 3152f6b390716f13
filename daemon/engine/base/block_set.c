#include "engine/base/block_set.h"

#include <Judy.h>

#include "common/memory.h"

#define SHORT_BLOCKS_MAX 512U

void block_set_add(struct block_set *set, uint64_t first, uint64_t end)
{
    if (end - first > SHORT_BLOCKS_MAX) {
        range_set_add(&set->long_ranges, first, end);
        return;
    }
    for (uint64_t block = first; block < end; block++)
        if (Judy1Set(&set->blocks, block, PJE0) == JERR)
            out_of_memory();
}

bool block_set_has(const struct block_set *set, uint64_t block)
{
    return (set->blocks && Judy1Test(set->blocks, block, PJE0)) ||
           range_set_has(&set->long_ranges, block);
}

void block_set_clear(struct block_set *set)
{
    Judy1FreeArray(&set->blocks, PJE0);
    range_set_clear(&set->long_ranges);
}
