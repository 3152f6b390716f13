/* Answers GET /metrics, on the loop. It changes nothing, and asks for no password. */
#pragma once

#include <jansson.h>

#include "common/error.h"
#include "common/tcp.h"
#include "device/real_loop.h"

struct http_server {
    struct tcp_address address; /* empty unless it is open */
    struct real_loop *real;
    struct MHD_Daemon *daemon;
    ev_io ready;
    struct task timer;
    json_t *(*status)(struct http_server *http);
    char *text; /* the last answer */
    size_t length;
    uint64_t reuse_until_ns;
};

int http_open(struct http_server *http, struct real_loop *real, const struct tcp_address *address,
              json_t *(*status)(struct http_server *http), struct error *error);
/* Keeps the listening socket across a restart in place. It may be closed. */
void http_keep_socket(const struct http_server *http);
void http_close(struct http_server *http);
