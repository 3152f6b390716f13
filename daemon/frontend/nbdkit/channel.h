/*
 * The channel is all that joins a confined nbdkit to the daemon. A knock on its door gets a socket
 * that leads to its own client and to no other. What nbdkit writes to its standard error comes
 * through a pipe, and goes to the log.
 */
#pragma once

#include "common/log.h"
#include "common/ring/door.h"
#include "common/ring/ring.h"
#include "frontend/connections.h"

struct channel {
    struct connections *connections; /* NULL unless it is open */
    /* Only for an orphan. Either may close the channel. */
    void (*on_notice)(struct channel *channel, struct door_notice notice, pid_t sender);
    void (*on_hang_up)(struct channel *channel);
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
/* Welcomes an orphan through its hatch, and takes that door over unless it fails. */
int channel_adopt(struct channel *channel, struct connections *connections, int door);
/* These two do nothing to a closed channel. */
void channel_set_timeout(const struct channel *channel, uint64_t timeout_ns);
void channel_set_suspended(struct channel *channel, bool is_suspended);
void channel_close(struct channel *channel);
