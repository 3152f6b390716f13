/* Which cache device takes new data. */
#pragma once

#include "engine/map/slot.h"

struct engine;

/* Arrivals are counted in windows of time; their variance over their mean shows bursts. */
struct placement {
    uint64_t window, arrivals;
    double mean, mean_square;
    uint64_t random;
    unsigned last;
};

/* There must be that many free. They come in ascending order, from as few devices as can be. */
void placement_take(struct engine *engine, slot_id *ids, unsigned count);
