/*
 * All that the NBD protocol knows about one connection. It has no socket, no clock and no loop.
 *
 *   flags        --the peer's flags-------------------> options
 *   options      --GO, INFO or EXPORT_NAME------------> opening: it waits for the disk
 *   opening      --handshake_accept, after INFO-------> options
 *   opening      --handshake_accept, otherwise--------> transmission
 *   opening      --handshake_refuse-------------------> options, or closing after EXPORT_NAME
 *   any          --ABORT, DISC or the end of input----> closing: what was asked is still answered
 *   any          --bytes that are not NBD-------------> broken
 */
#pragma once

#include "common/bounds.h"
#include "engine/request.h"
#include "frontend/direct/buffers.h"
#include "frontend/direct/bytes.h"

#define CONVERSATION_COMMANDS 256U
#define REPLY_HEADER_BYTES_MAX 28U

enum phase {
    PHASE_FLAGS,
    PHASE_OPTIONS,
    PHASE_OPENING,
    PHASE_TRANSMISSION,
    PHASE_CLOSING,
    PHASE_BROKEN,
};

struct served_disk {
    struct client *client;
    uint64_t size_bytes;
    uint32_t block_bytes;
    bool read_only;
};

/* A request, from its header until the last byte of its reply has been sent. */
struct command {
    struct request request;
    struct conversation *conversation;
    struct list link; /* among the idle ones or the replies */
    uint64_t cookie;
    uint16_t type, flags; /* as on the wire */
    int refusal;          /* an errno if it is not to reach the engine */
    uint32_t buffer_bytes;
    uint8_t header[REPLY_HEADER_BYTES_MAX];
    uint32_t header_bytes, data_bytes; /* of the reply */
};

struct conversation {
    /* As connection_check_change. */
    int (*check_change)(struct conversation *conversation);
    /* The engine has answered a request. This may free the conversation if none is in flight. */
    void (*on_answer)(struct conversation *conversation);

    char name[CLIENT_NAME_MAX + 1];
    enum phase phase;
    const char *fault; /* why it is broken */
    bool omits_padding, is_structured, has_allocation_context;
    struct served_disk disk; /* in transmission */

    struct bytes input;       /* received, and not yet understood */
    uint64_t skip_bytes;      /* still to come of a payload that is thrown away */
    struct command *incoming; /* its header is taken, and it is not yet submitted */
    uint32_t missing_bytes;   /* of that one's payload */
    bool is_starved;          /* nothing but more input lets it go on */
    bool expects_large_write;

    struct bytes output; /* of the handshake, or left by a restart; it goes before the replies */
    struct list replies;
    size_t sent_bytes; /* of the first reply */

    unsigned in_flight; /* in the engine */
    struct buffers buffers;
    struct list idle;
    struct command commands[CONVERSATION_COMMANDS];
};

static inline struct command *command_of(struct list *node)
{
    return CONTAINER_OF(node, struct command, link);
}

static inline void conversation_break(struct conversation *conversation, const char *fault)
{
    conversation->phase = PHASE_BROKEN;
    conversation->fault = fault;
}

/* True if that much input is there. Otherwise it notes that the conversation waits for more. */
static inline bool conversation_has_input(struct conversation *conversation, size_t bytes)
{
    conversation->is_starved = bytes_length(&conversation->input) < bytes;
    return !conversation->is_starved;
}
