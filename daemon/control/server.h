/* The control socket. Each connection carries one request, and never holds up the loop. */
#pragma once

#include <jansson.h>

#include "control/protocol.h"
#include "frontend/listener.h"

struct control_server {
    struct listener listener;
    struct list calls;
    /* It is also called when a caller says more, or has hung up and its call is gone. */
    void (*on_request)(struct control_server *server);
};

struct call {
    struct list link;
    struct control_server *server;
    bool is_open; /* it has a request, and no last answer yet */
    struct control_request request;
    uint64_t mark;      /* the handler's, and 0 at first */
    bool awaits_room;   /* the handler wants to hear when all that it sent has gone */
    bool has_said_more; /* something came after the request */

    ev_io reader, writer;
    char input[CONTROL_REQUEST_BYTES_MAX];
    size_t input_length;
    char *output;
    size_t output_length, output_sent;
    bool is_answered;
};

int control_open(struct control_server *server, struct real_loop *real, const char *path,
                 void (*on_request)(struct control_server *server), struct error *error);
/* Sends what it can at once. Callers wait for their sockets to close, as the process ends. */
void control_close(struct control_server *server);

/*
 * For a restart in place. The next process gets the socket, and each call that has no last answer
 * yet, as if its request had just come, but with its mark.
 */
json_t *control_hand_over(struct control_server *server);
void control_take_over(struct control_server *server, const json_t *calls);

/* The open call with this verb and mark, or NULL if its caller has hung up. */
struct call *control_find_call(const struct control_server *server, enum control_verb verb,
                               uint64_t mark);

/* These take the values over. False if the caller is too slow, and the message was dropped. */
bool call_send(struct call *call, const char *kind, json_t *value);
/* Either may be NULL. */
void call_finish(struct call *call, json_t *result, const char *error);

static inline struct call *call_of(struct list *node)
{
    return CONTAINER_OF(node, struct call, link);
}
