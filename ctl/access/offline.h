/* Opens a cache that no daemon is serving, on a loop of its own, for `check` and `recover`. */
#pragma once

#include "cli/arguments.h"
#include "common/error.h"
#include "disk/binding.h"

struct offline {
    struct real_loop real;
    struct config *config;
    struct cache cache;
};

/* Call offline_end whatever this gives. */
int offline_begin(struct offline *offline, const struct arguments *arguments, unsigned flags,
                  struct error *error);
void offline_end(struct offline *offline);
