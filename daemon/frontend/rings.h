/*
 * A client's socket for plugins. Each connection is a peer, which waits while the rings are paused
 * and gets a ring of its own when it is admitted.
 */
#pragma once

#include "common/log.h"
#include "common/ring/ring.h"
#include "engine/engine.h"
#include "frontend/listener.h"

struct rings {
    /* The owner sets these. */
    struct client *client; /* it may change, or be NULL, while peer_count is 0 */
    bool read_only, single_writer;
    uint32_t block_bytes;
    bool is_paused; /* new peers wait for their greeting */
    /*
     * Optional. A peer came, was admitted or left, or a conflict of writers began. It is called
     * from the loop, never from within a function of this header.
     */
    void (*on_change)(struct rings *rings);

    /* The owner may read these. */
    char name[CLIENT_NAME_MAX + 1];
    unsigned waiting_count;
    unsigned peer_count;      /* an admitted peer counts until its last request is answered */
    bool has_writer_conflict; /* two processes wrote; it lasts until peer_count is 0 */
    uint64_t refused_writes;

    struct listener listener;
    struct list peers, waiting;
    struct task change;
    bool has_writer;
    struct ring_origin writer;
    struct log_limit log_limit;
};

/* Set the owner's fields first. The socket's file is named after the client. */
int rings_open(struct rings *rings, struct real_loop *real, const char *path, struct error *error);
/* Takes a non-blocking socket over, as if it had been accepted. */
void rings_adopt(struct rings *rings, int fd);
/* Ends the pause, and greets those who wait with the size that the client has at this moment. */
void rings_admit(struct rings *rings);
/* Turns away those who wait. Their plugins log the reason. */
void rings_refuse(struct rings *rings, const char *why);
/* Drops the admitted peers, and goes on listening. Requests in flight run to their end. */
void rings_disconnect(struct rings *rings);
/* Takes no more requests. Those in flight run to their end, but are not counted. */
void rings_close(struct rings *rings);
