/* Answers questions about mount points. The caller frees the texts that come back. */
#pragma once

#include "common/util.h"

/* Follows every link of an absolute path, even if the end of it does not exist. */
char *path_resolve(const char *path);
/* Both paths are resolved. A path lies within itself. */
bool path_is_within(const char *path, const char *directory);

/* False for an automount point on which nothing could be mounted. */
bool is_mount_point(const char *path);
char *mount_point_of(const char *resolved_path);
/* A mount point above this path that /etc/fstab lists and that is not mounted, or NULL. */
char *unmounted_in_fstab(const char *resolved_path);
