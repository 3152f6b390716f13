/*
 * Waits briefly for another thread by yielding, which saves both threads a wake-up. Each time that
 * the wait is in vain, as with a slow disk or a busy host, it is tried less often.
 */
#pragma once

#include <sched.h>

#include "common/clock.h"

#define SPIN_YIELDS 128U
/* A wait this long has given the core to other work for a whole time slice. */
#define SPIN_LOST_NS NS_PER_MS
#define SPIN_DOUBT_MAX 13U

/* Starts zeroed, and belongs to one thread. */
struct spin {
    unsigned doubt, skips;
};

static inline bool spin_until(struct spin *spin, bool (*is_over)(void *context), void *context)
{
    if (spin->skips) {
        spin->skips--;
        return false;
    }
    uint64_t start_ns = monotonic_ns(), spent_ns = 0;
    bool has_ended = is_over(context);
    for (unsigned yields = 0; !has_ended && yields < SPIN_YIELDS && spent_ns < SPIN_LOST_NS;
         yields++) {
        sched_yield();
        has_ended = is_over(context);
        spent_ns = monotonic_ns() - start_ns;
    }
    if (has_ended && spent_ns < SPIN_LOST_NS) {
        spin->doubt -= spin->doubt > 0;
        return true;
    }
    spin->doubt = (unsigned)min_u64(spin->doubt + 1, SPIN_DOUBT_MAX);
    spin->skips = (1U << spin->doubt) / 4;
    return has_ended;
}
