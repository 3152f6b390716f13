/* Sets the daemon up, runs its loop, and takes it down. */
#pragma once

#include <jansson.h>

#include "config/config.h"

struct start_options {
    bool force_format;
    uint64_t wait_ns; /* for cache devices and disks that are missing */
    json_t *note;     /* of the daemon that this one replaces, or NULL; it is taken over */
};

/* Takes the config over, and gives the exit status. */
int service_run(struct config *config, const struct start_options *options);
/* The exit status for a start that will fail in the same way until someone acts. */
int lasting_failure_status(const struct start_options *options);
