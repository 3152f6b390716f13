/*
 * Keeps a slip in --output or --report from destroying a disk, a cache or a config. A file is known
 * by the config and the daemon that name it, and by its content, since it may be another daemon's.
 */
#pragma once

#include "cli/arguments.h"
#include "common/error.h"

/* Fails if the file must not be written. `may_call` lets it ask the daemon for its files. */
int output_guard_check(const struct arguments *arguments, const char *path, bool may_call,
                       struct error *error);
