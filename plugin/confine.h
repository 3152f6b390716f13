/* Leaves this process, and the threads that it starts, only the descriptors that it has. */
#pragma once

/*
 * It may still read the one file that is named, if any. Without Landlock it can then read all
 * files, and without seccomp it is not confined: either gives a negative errno.
 */
int confine(const char *readable);
