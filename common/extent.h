/* The answer to a block status query: consecutive extents from the offset asked about. */
#pragma once

#include "common/util.h"

#define EXTENT_HOLE 1U
#define EXTENT_ZERO 2U
#define EXTENTS_MAX 128U

struct extent {
    uint32_t length;
    uint32_t flags;
};

/* At least one extent, none empty. They may end before the range does, but never after it. */
struct extent_list {
    uint32_t count;
    struct extent extents[EXTENTS_MAX];
};
