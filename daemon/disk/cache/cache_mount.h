/*
 * Tells a cache file that was deleted from one whose file system is not mounted. A note in the
 * state directory says which mount held the file when the daemon last opened it.
 */
#pragma once

#include "common/error.h"

/* Fails with -ENOENT, as for any missing device. `may_replace` lets a missing file pass. */
int cache_mount_check(const char *state_dir, const char *path, bool may_replace,
                      struct error *error);
void cache_mount_note(const char *state_dir, const char *path);
