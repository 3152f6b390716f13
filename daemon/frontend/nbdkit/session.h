/*
 * The daemon's end of one ring, which turns its slots into requests for the engine. The plugin can
 * change the shared memory at any time, so each descriptor is copied once and the copy is checked.
 */
#pragma once

#include "common/ring/ring.h"
#include "engine/engine.h"

struct session;

struct session_request {
    struct request request;
    struct session *session;
};

struct session {
    struct ring *ring;
    struct client *client;
    uint64_t in_flight;                       /* a bit for each slot */
    void (*on_idle)(struct session *session); /* NULL until session_end */
    /* Optional: 0 lets a write, zero or trim pass, EAGAIN postpones it, another errno fails it. */
    int (*check_change)(struct session *session);
    uint64_t postponed; /* a bit for each slot */
    struct session_request requests[RING_SLOTS];
};

/*
 * Submits what is new in the ring, and what was postponed. -EPROTO if it holds garbage, after which
 * it must not be asked.
 */
int session_take_requests(struct session *session);
/* Forgets what was postponed, and calls `on_idle` when nothing is in flight, perhaps at once. */
void session_end(struct session *session, void (*on_idle)(struct session *session));
