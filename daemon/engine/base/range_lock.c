#include "engine/base/range_lock.h"

static struct range_lock *lock_of(struct list *node)
{
    return CONTAINER_OF(node, struct range_lock, link);
}

static bool overlap(const struct range_lock *a, const struct range_lock *b)
{
    return a->first <= b->last && b->first <= a->last;
}

bool range_lock_conflicts(const struct range_lock *a, const struct range_lock *b)
{
    return overlap(a, b) && (a->exclusive || b->exclusive);
}

static bool is_next(struct list *locks, const struct range_lock *lock)
{
    for (struct list *node = locks->next; node != &lock->link; node = node->next)
        if (range_lock_conflicts(lock_of(node), lock))
            return false;
    return true;
}

bool range_lock_acquire(struct list *locks, struct range_lock *lock)
{
    list_append(locks, &lock->link);
    lock->granted = is_next(locks, lock);
    return lock->granted;
}

void range_lock_release(struct list *locks, struct range_lock *lock, struct loop *loop)
{
    struct list *later = lock->link.next;
    list_remove(&lock->link);
    lock->granted = false;
    for (; later != locks; later = later->next) {
        struct range_lock *other = lock_of(later);
        if (!other->granted && overlap(other, lock) && is_next(locks, other)) {
            other->granted = true;
            loop_defer(loop, other->on_grant);
        }
    }
}
