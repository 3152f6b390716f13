/* Finds the settings that the command line points to. */
#pragma once

#include "cli/arguments.h"
#include "config/config.h"

/* Tries --cache, -c and the default file. If there is none, it gives NULL and an empty error. */
struct config *find_config(const struct arguments *arguments, struct error *error);
