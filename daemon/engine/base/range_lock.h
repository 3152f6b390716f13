/* Locks on ranges of blocks, granted in the order asked, so that nobody starves. */
#pragma once

#include "device/loop.h"

struct range_lock {
    struct list link;
    uint64_t first, last;
    bool exclusive; /* a holder may set it, which holds back only those who ask later */
    bool granted;
    struct task *on_grant;
};

/* False if it has to wait; `on_grant` is then deferred when its turn comes. */
bool range_lock_acquire(struct list *locks, struct range_lock *lock);
void range_lock_release(struct list *locks, struct range_lock *lock, struct loop *loop);
bool range_lock_conflicts(const struct range_lock *a, const struct range_lock *b);
