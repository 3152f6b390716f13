/* One plugin's connection to a client's rings, which stands for one NBD connection. */
#pragma once

#include "frontend/rings.h"
#include "frontend/session.h"

struct peer {
    struct list link;
    struct rings *rings;    /* NULL once they are closed */
    struct session session; /* it has no ring while the peer waits */
    ev_io socket;
    struct poller poller;

    bool knows_origin;
    struct ring_origin origin;
    uint64_t handover_deadline_ns; /* 0 unless it has met another writer */
    struct task retry;             /* takes up its postponed requests */
};

static inline struct peer *peer_of(struct list *node)
{
    return CONTAINER_OF(node, struct peer, link);
}
