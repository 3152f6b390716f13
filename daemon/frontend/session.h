/* The daemon's end of one ring. Nothing read from its memory is trusted, or read twice. */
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
    bool read_only;
    uint64_t in_flight;                       /* a bit for each slot */
    void (*on_idle)(struct session *session); /* optional: the last request was answered */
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
