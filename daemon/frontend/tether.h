/*
 * All that joins a confined nbdkit to the daemon. For each byte on the door it gets a socket to its
 * own client's rings, and to no other's. Its messages come by a pipe, and go to the log.
 */
#pragma once

#include "common/log.h"
#include "frontend/rings.h"

struct tether {
    struct rings *rings; /* NULL unless it is open */
    ev_io door, messages;
    char line[RING_REASON_BYTES_MAX];
    size_t line_length;
    struct log_limit log_limit;
};

struct tether_ends {
    int door, messages;
};

/* The caller closes the far ends once the child has them. 0 or a negative errno. */
int tether_open(struct tether *tether, struct rings *rings, struct tether_ends *far);
void tether_close(struct tether *tether);
