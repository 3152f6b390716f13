/* Gives a cache file its space up front, so that a file system that fills up does not fail it. */
#pragma once

#include "device/file.h"

/* With `is_expendable`, what the file holds may be dropped. */
int reserve_file(struct file *file, const char *path, uint64_t size_bytes, bool is_expendable,
                 struct error *error);
/*
 * These two are for a file that is in use, and may run on another thread. Each makes the new size
 * durable. A growth reserves from `used_bytes` on, and leaves the file as it was if it fails.
 */
int reserve_more(struct file *file, const char *path, uint64_t used_bytes, uint64_t size_bytes,
                 struct error *error);
int reserve_less(struct file *file, const char *path, uint64_t size_bytes, struct error *error);
/* Warns if a rewrite of the file needs new space, which nothing can reserve. */
void warn_of_copy_on_write(const struct file *file, const char *path);
