/* A waiter is a callback on a list. The list's owner calls it once, when its mark is reached. */
#pragma once

#include "common/list.h"

struct waiter {
    struct list link;
    uint64_t mark; /* what it waits for, in the terms of the list's owner */
    void (*wake)(struct waiter *waiter, int result);
};

static inline struct waiter *waiter_of(struct list *node)
{
    return CONTAINER_OF(node, struct waiter, link);
}

/* Wakes those whose mark is at most `reached`. Anyone who joins meanwhile keeps waiting. */
static inline void waiters_wake(struct list *waiters, uint64_t reached, int result)
{
    struct list due;
    list_init(&due);
    LIST_FOR_EACH_SAFE (node, waiters) {
        if (waiter_of(node)->mark <= reached) {
            list_remove(node);
            list_append(&due, node);
        }
    }
    for (struct list *node; (node = list_pop(&due));)
        waiter_of(node)->wake(waiter_of(node), result);
}
