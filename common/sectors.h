/* A set of the 512-byte sectors in one cache block. Bit 0 is the first. */
#pragma once

#include "common/bounds.h"

typedef unsigned __int128 sector_mask;

#define SECTORS_ALL (~(sector_mask)0)

/* Sectors from `first` up to but not including `end`. */
static inline sector_mask sectors_between(uint64_t first, uint64_t end)
{
    return first >= end ? 0 : SECTORS_ALL >> (128 - (end - first)) << first;
}

static inline bool sectors_have(sector_mask mask, uint64_t sector)
{
    return (mask >> sector) & 1;
}

static inline sector_mask sectors_load(const uint8_t *bytes, unsigned count)
{
    sector_mask mask = 0;
    while (count--)
        mask = mask << 8 | bytes[count];
    return mask;
}

static inline void sectors_store(uint8_t *bytes, unsigned count, sector_mask mask)
{
    for (unsigned i = 0; i < count; i++, mask >>= 8)
        bytes[i] = (uint8_t)mask;
}

static inline unsigned sectors_mask_bytes(uint32_t block_bytes)
{
    return block_bytes / SECTOR_BYTES / 8;
}
