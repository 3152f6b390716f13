/*
 * Remembers about so many of the latest numbers, in a byte each. It may forget one early, and
 * one time in 64 it knows one that it never saw.
 */
#pragma once

#include "common/util.h"

struct seen {
    uint32_t *sets; /* of four fingerprints, the newest lowest */
    uint64_t set_count;
};

/* It starts afresh if that is far from the room that it has; 0 frees it. */
void seen_fit(struct seen *seen, uint64_t room);
void seen_add(struct seen *seen, uint64_t number);
/* Says whether it knew the number, and forgets it. */
bool seen_take(struct seen *seen, uint64_t number);
