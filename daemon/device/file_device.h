/* A file as a device: through io_uring where that can do the job, and otherwise on threads. */
#pragma once

#include "device/file.h"
#include "device/real_loop.h"

/* Takes the file over, and copies the name. */
struct device *file_device_new(struct real_loop *real, const struct file *file, const char *name);
/* NULL for another kind of device. */
struct file *file_of_device(struct device *device);
