/*
 * Finds the running daemon and makes one call on its control socket. A call sends one request, and
 * then reads lines of JSON until one of them has the result or an error.
 */
#pragma once

#include "cli/arguments.h"
#include "common/json.h"
#include "control/protocol.h"

struct daemon_call {
    struct control_request request;
    const char *client; /* optional; it is checked, and put into the request */
    /* Optional. It gives false to end the call early, without an error. */
    bool (*on_message)(struct daemon_call *call, json_t *message);
    uint64_t deadline_ns; /* optional; reaching it, or SIGINT before it, ends the call too */
    /* Optional: runs in place of that end. True lets the call go on, with a new deadline. */
    bool (*on_deadline)(struct daemon_call *call);
    json_t *result; /* the caller's to release */
    int socket;     /* to the daemon, for the callbacks */
    /* Optional, and a callback may set it: for input on other_fd. False ends the call early. */
    bool (*on_other_input)(struct daemon_call *call);
    int other_fd;
    bool found_no_daemon; /* the call failed because none is running */
    bool is_unknown_verb; /* it failed because the daemon is of an older release */
};

int call_daemon(const struct arguments *arguments, struct daemon_call *call, struct error *error);
