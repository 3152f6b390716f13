/*
 * The engine has one thread, so its only locks are on ranges of a client's blocks. There are two
 * kinds, and they are always taken in this order:
 *
 * 1. The cache lock orders requests that overlap. Reads share it. A piece holds it to its end.
 * 2. The backing lock orders writes to the backing disk. The cleaner takes only this one, so a
 *    write into the cache never waits for a write-back.
 *
 * An op holds at most one of each kind. With a cache lock it may wait for slots, and for a backing
 * lock. With a backing lock it waits only for devices and the journal, so there is no deadlock.
 */
#pragma once

#include "engine/base/range_lock.h"
#include "engine/op/step.h"

struct op_locks {
    struct range_lock cache, backing;
    bool has_waited; /* for one of them, during this request */
};

/* Each locks the blocks of the piece, and then calls `step`, perhaps at once. */
void op_lock(struct op *op, bool exclusive, op_step *step);
void op_lock_backing(struct op *op, op_step *step);
/* Makes a shared cache lock exclusive towards those who ask later. */
void op_hold_back_readers(struct op *op);
/* It does nothing if the op does not hold the lock. */
void op_unlock(struct op *op);
void op_unlock_backing(struct op *op);
