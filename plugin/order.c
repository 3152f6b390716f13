#include "order.h"

#include <string.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct list changes = {&changes, &changes}; /* oldest first; one for each busy thread */
static uint64_t next_ticket;
static unsigned blocked_count;

static struct change *change_of(struct list *node)
{
    return CONTAINER_OF(node, struct change, link);
}

static bool overlap(const struct change *a, const struct change *b)
{
    return a->offset < b->offset + b->length && b->offset < a->offset + a->length &&
           strcmp(a->disk, b->disk) == 0;
}

void order_enter(struct change *change)
{
    change->blockers = 0;
    pthread_mutex_lock(&lock);
    LIST_FOR_EACH (node, &changes)
        change->blockers += overlap(change_of(node), change);
    change->ticket = next_ticket++;
    list_append(&changes, &change->link);
    if (change->blockers) {
        blocked_count++;
        pthread_cond_init(&change->unblocked, NULL);
        while (change->blockers)
            pthread_cond_wait(&change->unblocked, &lock);
        pthread_cond_destroy(&change->unblocked);
        blocked_count--;
    }
    pthread_mutex_unlock(&lock);
}

void order_leave(struct change *change)
{
    pthread_mutex_lock(&lock);
    for (struct list *node = change->link.next; blocked_count && node != &changes;
         node = node->next)
        if (overlap(change, change_of(node)) && --change_of(node)->blockers == 0)
            pthread_cond_signal(&change_of(node)->unblocked);
    list_remove(&change->link);
    pthread_mutex_unlock(&lock);
}

uint64_t order_mark(void)
{
    pthread_mutex_lock(&lock);
    uint64_t mark = next_ticket;
    pthread_mutex_unlock(&lock);
    return mark;
}

bool order_has_passed(uint64_t mark)
{
    pthread_mutex_lock(&lock);
    bool has_passed = list_is_empty(&changes) || change_of(changes.next)->ticket >= mark;
    pthread_mutex_unlock(&lock);
    return has_passed;
}
