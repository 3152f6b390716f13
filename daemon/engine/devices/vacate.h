/*
 * Empties the slots that a shrinking pool has beyond its limit. First the coldest blocks of the
 * whole cache go, until the rest fits. Then the clean blocks there move to free slots. A dirty one
 * is written back before it moves, so the only copy of a write is never touched.
 */
#pragma once

#include "engine/devices/mover.h"

struct vacating {
    struct engine *engine;
    struct mover *mover;
    unsigned member;
    uint32_t cursor; /* a place; 0 between two passes */
};

enum vacate_outcome {
    VACATE_GO_ON,
    VACATE_AWAIT_MOVES,
    VACATE_AWAIT_OTHERS, /* a pass has ended, and some slots are still dirty or in use */
    VACATE_DONE,
};

/* One bounded step. Gives an enum vacate_outcome, or why a dirty block cannot be written back. */
int vacate_step(struct vacating *vacating);
/* Has all dirty blocks of a client written back. Gives the reason if that is hopeless. */
int vacate_dirty(struct client *client);
