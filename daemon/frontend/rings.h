/* A client's socket for plugins, each of which gets a ring of its own. */
#pragma once

#include "common/log.h"
#include "engine/engine.h"
#include "frontend/listener.h"

struct rings {
    struct listener listener;
    struct client *client;
    bool read_only;
    uint32_t block_bytes;
    struct list peers;
    unsigned peer_count;
    struct log_limit log_limit;
};

/* Set `client`, `read_only` and `block_bytes` first. */
int rings_open(struct rings *rings, struct real_loop *real, const char *path, struct error *error);
/* Takes a non-blocking socket over, as if it had been accepted. */
void rings_adopt(struct rings *rings, int fd);
/* Takes no more requests. Those in flight run to their end. */
void rings_close(struct rings *rings);
