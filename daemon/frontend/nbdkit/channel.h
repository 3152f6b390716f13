/*
 * The channel is all that joins a confined nbdkit to the daemon. The plugin sends a byte on the
 * door socket for each NBD connection, and gets back a socket that leads to its own client and to
 * no other. What nbdkit writes to its standard error comes through a pipe, and goes to the log.
 */
#pragma once

#include "common/log.h"
#include "common/ring/ring.h"
#include "frontend/connections.h"

struct channel {
    struct connections *connections; /* NULL unless it is open */
    ev_io door, messages;
    char line[RING_REASON_BYTES_MAX];
    size_t line_length;
    struct log_limit log_limit;
};

struct channel_ends {
    int door, messages;
};

/* The caller closes the far ends once the child has them. 0 or a negative errno. */
int channel_open(struct channel *channel, struct connections *connections,
                 struct channel_ends *far);
void channel_close(struct channel *channel);
