#include "device/change_order.h"

void change_order_init(struct change_order *order, const struct file *file,
                       void (*start)(struct io *io))
{
    order->file = file;
    order->start = start;
    list_init(&order->narrow);
    list_init(&order->wide);
    list_init(&order->waiting);
}

static struct io *io_of(struct list *node)
{
    return CONTAINER_OF(node, struct io, order_link);
}

static bool clash(struct file_reach one, struct file_reach other)
{
    return (one.is_wide || other.is_wide) && one.start < other.end && other.start < one.end;
}

/* Looks at the list up to `stop`. */
static bool meets_any(const struct change_order *order, struct file_reach reach,
                      const struct list *list, const struct list *stop)
{
    for (struct list *node = list->next; node != list && node != stop; node = node->next)
        if (clash(reach, file_reach_of(order->file, io_of(node))))
            return true;
    return false;
}

static void try_to_start(struct change_order *order, struct io *io, struct file_reach reach)
{
    if (meets_any(order, reach, &order->wide, NULL) ||
        meets_any(order, reach, &order->waiting, &io->order_link) ||
        (reach.is_wide && meets_any(order, reach, &order->narrow, NULL)))
        return;
    list_remove(&io->order_link);
    list_append(reach.is_wide ? &order->wide : &order->narrow, &io->order_link);
    order->start(io);
}

void change_order_enter(struct change_order *order, struct io *io)
{
    list_append(&order->waiting, &io->order_link);
    try_to_start(order, io, file_reach_of(order->file, io));
}

void change_order_leave(struct change_order *order, struct io *io)
{
    list_remove(&io->order_link);
    LIST_FOR_EACH_SAFE (node, &order->waiting) {
        struct file_reach reach = file_reach_of(order->file, io_of(node));
        if (clash(reach, file_reach_of(order->file, io)))
            try_to_start(order, io_of(node), reach);
    }
}
