/*
 * Makes a device of a file. A request goes through io_uring where that can do the job, and
 * otherwise runs on a thread. Changes that could disturb each other are kept apart by
 * change_order.h.
 */
#pragma once

#include "device/file.h"
#include "device/real_loop.h"

/* Takes the file over, and copies the name. */
struct device *file_device_new(struct real_loop *real, const struct file *file, const char *name);
/* NULL for another kind of device. */
struct file *file_of_device(struct device *device);
