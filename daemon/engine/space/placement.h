/* Which cache device takes new data. */
#pragma once

#include "common/util.h"

struct engine;

/* Arrivals are counted in windows of time; their variance over their mean shows bursts. */
struct placement {
    uint64_t window, arrivals;
    double mean, mean_square;
    uint64_t random;
    unsigned last;
};

/* One that has room for all the blocks, if any has. Some device must have a free slot. */
unsigned placement_choose(struct engine *engine, unsigned blocks);
