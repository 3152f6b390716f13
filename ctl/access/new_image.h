/* Creates an empty, sparse disk image that only its owner can read. */
#pragma once

#include <sys/types.h>

#include "common/error.h"

/*
 * It never touches a file that exists, and leaves none if it fails. The size is rounded up to whole
 * sectors. An owner of -1 is the caller.
 */
int image_create(const char *path, uint64_t bytes, bool is_qcow2, uid_t owner, struct error *error);
