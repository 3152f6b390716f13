/*
 * Chooses the cache device that takes new data: the least loaded, each in turn, or by ARA (Tai,
 * 2015, 3.2), which picks at random among the K least loaded and raises K during a burst.
 */
#pragma once

#include "engine/core/cache.h"

struct placement *placement_new(void);
void placement_free(struct placement *placement);
/* Gives ARA's K during a burst: the better half of the devices (the paper's figure 7). */
unsigned placement_burst_candidates(unsigned devices);
/* There must be that many free. They come in ascending order, from as few devices as can be. */
void placement_take(struct engine *engine, slot_id *ids, unsigned count);

struct member_pair {
    unsigned original, copy;
};

/* For mirrored blocks from that one on. Two devices must each have that many free slots. */
struct member_pair placement_choose_pair(const struct engine *engine, uint64_t block,
                                         unsigned count);
/* As placement_take, from one device. */
void placement_take_from(struct engine *engine, unsigned member, slot_id *ids, unsigned count);
