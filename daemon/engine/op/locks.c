#include "engine/op/locks.h"

#include "engine/op/op.h"
#include "store/rules.h"

/* Whatever a guest waits for, even through another op, is as pressing as the guest. */
static void hurry_holders(struct list *locks, const struct range_lock *wanted)
{
    struct range_lock reach = *wanted;
    for (struct list *node = wanted->link.prev; node != locks; node = node->prev) {
        const struct range_lock *lock = CONTAINER_OF(node, struct range_lock, link);
        if (!range_lock_conflicts(lock, &reach))
            continue;
        struct op *holder = CONTAINER_OF(lock->on_grant, struct op, task);
        holder->io.is_awaited = true;
        op_promote(holder);
        if (!lock->granted) {
            reach.first = min_u64(reach.first, lock->first);
            reach.last = max_u64(reach.last, lock->last);
            reach.exclusive |= lock->exclusive;
        }
    }
}

static void acquire(struct op *op, struct list *locks, struct range_lock *lock, bool exclusive,
                    op_step *step)
{
    *lock = (struct range_lock){.first = op->piece.first,
                                .last = op->piece.first + op->piece.count - 1,
                                .exclusive = exclusive,
                                .on_grant = &op->task};
    op->step = step;
    if (range_lock_acquire(locks, lock)) {
        step(op);
        return;
    }
    op->locks.has_waited = true;
    if (op->request && !op->io.is_background)
        hurry_holders(locks, lock);
}

void op_lock(struct op *op, bool exclusive, op_step *step)
{
    acquire(op, &op->client->locks, &op->locks.cache, exclusive && RULE(requests_in_order), step);
}

void op_lock_backing(struct op *op, op_step *step)
{
    acquire(op, &op->client->backing_locks, &op->locks.backing, RULE(backing_writes_in_order),
            step);
}

void op_unlock_backing(struct op *op)
{
    range_lock_release(&op->client->backing_locks, &op->locks.backing, op->client->engine->loop);
}

void op_hold_back_readers(struct op *op)
{
    op->locks.cache.exclusive = true;
}

void op_unlock(struct op *op)
{
    if (op->locks.cache.granted)
        range_lock_release(&op->client->locks, &op->locks.cache, op->client->engine->loop);
}
