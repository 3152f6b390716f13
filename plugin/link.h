/*
 * The plugin's end of one ring, which any number of threads use at once. A thread owns a slot from
 * its request to the answer. Once the daemon is gone, the link is of no more use.
 */
#pragma once

#include <pthread.h>

#include "common/ring/ring.h"

/* Not an errno: the daemon is gone, and the request may or may not have been carried out. */
#define LINK_BROKEN (-1)

struct link {
    int socket;
    struct ring *ring;
    struct ring_greeting greeting;
    pthread_mutex_t lock;
    pthread_cond_t slot_freed;
    uint64_t free_slots;
    _Atomic bool is_broken;
};

/* The daemon's reason for not serving the disk. Empty if it gave none. */
struct refusal {
    char text[RING_REASON_BYTES_MAX + 1];
};

/*
 * Takes a connected socket over, or passes on a negative errno in its place. It waits for the
 * greeting, so see first that the socket has input. 0 if it is open.
 */
int link_open(struct link *link, int socket, const struct origin *origin, bool was_writer,
              struct refusal *refusal);
/* Returns when either side has hung up, and has every call give LINK_BROKEN. */
void link_await_end(struct link *link);
void link_hang_up(struct link *link);
void link_close(struct link *link);
/* Waits for the answer: 0, an errno, or LINK_BROKEN. At most one slot's worth of data moves. */
int link_call(struct link *link, struct ring_descriptor descriptor, const void *in, void *out);
