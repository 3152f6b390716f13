/*
 * The sockets of one client's direct connections. Each moves bytes for a conversation, and never
 * waits for its peer. As with nbdkit, a guest is in the client's set of connections, and so holds
 * the disk, only from GO or EXPORT_NAME on, and for a moment during INFO. Until then it is a
 * stranger, of which there is a bounded number, each for a bounded time.
 *
 *   running   --guests_quiesce--> quiescing: nothing is read, and replies are still sent
 *   quiescing --guests_export---> exported: no byte moves, so the descriptions stay true
 *   either    --guests_resume---> running
 */
#pragma once

#include <jansson.h>

#include "common/error.h"
#include "frontend/connections.h"

#define HANDSHAKE_TIMEOUT_NS (30 * NS_PER_S)
#define STRANGERS_MAX 64U

enum guests_state {
    GUESTS_RUNNING,
    GUESTS_QUIESCING,
    GUESTS_EXPORTED,
};

struct guests {
    struct connections *set;
    enum guests_state state;
    struct list all; /* the oldest first */
};

void guests_init(struct guests *guests, struct connections *set);
/* Takes a new, non-blocking socket over. */
void guests_add(struct guests *guests, int fd);
/* Hangs up on all of them. Each is freed once the engine has answered its requests. */
void guests_close(struct guests *guests);

/* For a restart in place. Each description names its socket as "fd"; adopting takes one over. */
void guests_quiesce(struct guests *guests);
bool guests_are_quiet(const struct guests *guests);
json_t *guests_export(struct guests *guests);
int guests_adopt(struct guests *guests, int fd, const json_t *description, struct error *error);
void guests_resume(struct guests *guests);
