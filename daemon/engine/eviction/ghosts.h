/* The numbers of blocks that were evicted, oldest first. */
#pragma once

#include "common/util.h"

struct ghosts {
    void *by_block, *by_age; /* JudyL maps */
    uint64_t count, next_age;
};

void ghosts_add(struct ghosts *ghosts, uint64_t block);
/* True if it was there. */
bool ghosts_take(struct ghosts *ghosts, uint64_t block);
/* Drops a few of the oldest while there are more than `most`. */
void ghosts_trim(struct ghosts *ghosts, uint64_t most);
void ghosts_clear(struct ghosts *ghosts);
