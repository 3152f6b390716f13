/*
 * Hands each open call on the control socket to the code for its verb, and reports progress to
 * callers that wait. That code runs each time the service wakes, until it answers. It keeps its
 * place in the call's mark.
 */
#pragma once

#include "engine/request.h"

struct service;

struct calls {
    bool has_tracers;
    uint64_t next_progress_ns; /* 0 unless a caller waits */
};

void calls_advance(struct service *service);
/* Sends the request to those who trace its client. */
void calls_trace(struct service *service, const struct client *client,
                 const struct request *request);
