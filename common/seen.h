/*
 * An approximate set of the numbers that were added most recently, at one byte each. A number
 * hashes to a set of four 8-bit fingerprints, and adding it pushes the oldest out. So it may forget
 * a number early, and about one time in 64 it reports one that it never saw.
 */
#pragma once

#include "common/util.h"

struct seen {
    uint32_t *sets; /* of four fingerprints, the newest lowest */
    uint64_t set_count;
};

/* Sizes it for `room` numbers. It is emptied if it must grow by a quarter or halve; 0 frees it. */
void seen_fit(struct seen *seen, uint64_t room);
void seen_add(struct seen *seen, uint64_t number);
bool seen_has(const struct seen *seen, uint64_t number);
/* Says whether it knew the number, and forgets it. */
bool seen_take(struct seen *seen, uint64_t number);
