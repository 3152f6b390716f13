/* Paths and directories. Texts that come back are the caller's to free. */
#pragma once

#include <sys/types.h>

#include "common/util.h"

/* `base` is absolute, or NULL for the working directory. Links are not followed. */
char *path_absolute(const char *base, const char *path);
char *path_directory(const char *path);
bool is_uri(const char *locator);
/* Makes the missing parents too. 0 or a negative errno, like the next. */
int make_directories(const char *path, mode_t mode);
/* Makes the creation or removal of this file survive a power loss. */
int sync_directory_of(const char *path);
/* Both follow links, also to a file that does not exist yet. An empty path names no file. */
bool path_is_same_file(const char *one, const char *other);
bool path_is_in_folder(const char *path, const char *folder);
