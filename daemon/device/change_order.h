/*
 * Keeps a wide change to a file apart from every other change within its reach, in the order of
 * arrival. Without that, a read-modify-write would put back what its neighbour has just replaced.
 */
#pragma once

#include "device/file.h"

struct change_order {
    const struct file *file;
    void (*start)(struct io *io);
    struct list narrow, wide; /* those that are running */
    struct list waiting;
};

void change_order_init(struct change_order *order, const struct file *file,
                       void (*start)(struct io *io));
/* Starts the change at once, or when those in its way have left. */
void change_order_enter(struct change_order *order, struct io *io);
void change_order_leave(struct change_order *order, struct io *io);
