/* Gives a cache file its space up front, so that a file system that fills up does not fail it. */
#pragma once

#include "device/file.h"

/* With `is_expendable`, what the file holds may be dropped. */
int reserve_file(struct file *file, const char *path, uint64_t size_bytes, bool is_expendable,
                 struct error *error);
/* Warns if a rewrite of the file needs new space, which nothing can reserve. */
void warn_of_copy_on_write(const struct file *file, const char *path);
