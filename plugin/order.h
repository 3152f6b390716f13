/*
 * Keeps changes that overlap in the order in which they reached the plugin, on all connections. One
 * waits until each earlier one that it overlaps is answered in full. So a change that is sent again
 * after a restart cannot land on top of a later one, whatever the old daemon did with it.
 */
#pragma once

#include <pthread.h>

#include "common/list.h"

struct change {
    const char *disk;
    uint64_t offset, length;

    struct list link;
    uint64_t ticket;
    unsigned blockers; /* earlier changes that it overlaps */
    pthread_cond_t unblocked;
};

/* Waits for its turn. The caller fills in the first three fields. */
void order_enter(struct change *change);
void order_leave(struct change *change);

/* Stands for every change that has entered so far. */
uint64_t order_mark(void);
bool order_has_passed(uint64_t mark);
