/* Starts a program that shares nothing with this one but the descriptors that it is given. */
#pragma once

#include <sys/types.h>

#include "common/util.h"

#define SPAWN_NOTHING (-1)

/*
 * fds[i] becomes its descriptor i, and SPAWN_NOTHING /dev/null. It gets a session of its own, so
 * that a Ctrl-C meant for us does not reach it. 0 or a negative errno.
 */
int spawn_apart(const char *const arguments[], const int *fds, int fd_count, pid_t *pid);

/*
 * Looks on the PATH and in sbin, which an ordinary user's PATH lacks. Gives NULL or a path to free.
 */
char *find_program(const char *name);
