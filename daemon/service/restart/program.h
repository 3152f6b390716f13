/*
 * Replaces the daemon's program under the same process id, and keeps the way back open.
 *
 * The next program inherits three descriptors, whose numbers are in NBDCACHE_RESTART: the note
 * (note.h), the old program's file, and a memory file for the reason of a failure. Until the new
 * program commits, a crash or a hang of it starts the old one again. A reason that is not empty
 * tells that one why it runs. This much is the same in every version of the note.
 */
#pragma once

#include <sys/stat.h>

#include "common/error.h"

/* Call it first in main. Gives the note's descriptor if this start is part of a restart, or -1. */
int program_begin(char **arguments);
/* The path by which the daemon was first started. */
const char *program_path(void);
void program_set_path(const char *path);
/* Its arguments, behind the path and `option`. The caller frees the array. */
const char **program_arguments(const char *option);

/* Opens what program_replace needs, so that nothing is left to fail by then. */
int program_prepare(struct error *error);
/* Starts the file at the path if it is still the one that was checked, and else the old program. */
_Noreturn void program_replace(int note, const struct stat *checked);
/* Lets signals that stop or reload the daemon wait for the next program. */
void program_hold_signals(void);

/* True in a new program that has not committed. */
bool program_can_go_back(void);
_Noreturn void program_go_back(const char *reason);
/* Empty, unless this is the old program after the new one has failed. */
const char *program_failure(void);
/* Closes the way back. Also undoes program_prepare. */
void program_commit(void);
