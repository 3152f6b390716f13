/* One call of Docker's volume plugin protocol, as the connection and the driver both see it. */
#pragma once

#include <poll.h>
#include <stdatomic.h>

#include "cli/arguments.h"
#include "common/error.h"
#include "common/json.h"

struct volume_plugin {
    const struct arguments *arguments;
    const char *directory; /* absolute, with no symbolic link in it */
};

/*
 * Podman waits five seconds for an answer, and a drain may take longer. So once only such work is
 * left, the driver offers success, and the connection may take the offer and answer early.
 */
enum early_answer {
    EARLY_NOT_OFFERED,
    EARLY_OFFERED,
    EARLY_TAKEN
};

struct volume_call {
    const struct volume_plugin *plugin;
    int socket;
    json_t *request;
    json_t *answer; /* an object for the driver to fill */
    struct error error;
    _Atomic enum early_answer early;
};

/* Ends an offer one way or the other. False if none is open. */
static inline bool call_settle_offer(struct volume_call *call, enum early_answer outcome)
{
    enum early_answer offered = EARLY_OFFERED;
    return atomic_compare_exchange_strong(&call->early, &offered, outcome);
}

static inline bool caller_has_left(const struct volume_call *call)
{
    return poll(&(struct pollfd){call->socket, 0, 0}, 1, 0) > 0;
}
