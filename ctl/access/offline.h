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
/* Only the config and the loop, for work on a disk that the cache does not know. */
int offline_begin_without_cache(struct offline *offline, const struct arguments *arguments,
                                struct error *error);
void offline_end(struct offline *offline);

/* Writes back what the stopped cache owes to this client's disk. It fails if anything is left. */
int offline_drain(const struct arguments *arguments, const char *name, struct error *error);
/* What can be said against a new client's disk while no daemon runs. */
int offline_check_disk(const struct client_config *client, struct error *error);
