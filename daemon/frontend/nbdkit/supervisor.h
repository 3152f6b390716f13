/*
 * Runs nbdkit behind one listening socket. The daemon owns the socket and starts nbdkit only when a
 * connection waits, so an idle client costs no process, and an nbdkit that crashes is replaced.
 *
 *   listening --on_connection-------> running
 *   running   --check_idle----------> retiring: it is stopped, and killed if it is still idle
 *   running   --on_change_of_child--> pausing, after nbdkit has ended for any reason
 *   pausing   --listen_again--------> listening
 */
#pragma once

#include <sys/types.h>

#include "frontend/nbdkit/channel.h"
#include "frontend/nbdkit/programs.h"

struct supervisor_params {
    const struct programs *programs;
    struct connections *connections;
    const char *hatch_directory;
    uint32_t tcp_mark;                      /* see hatch.h */
    uint64_t timeout_ns;                    /* for which nbdkit waits for the next daemon */
    const char *tls_certificates, *tls_psk; /* with either, TLS is required */
};

/* A zeroed supervisor is closed. */
struct supervisor {
    struct supervisor_params params;
    bool is_open;
    ev_io socket;
    ev_child child;
    struct channel channel;
    struct task pause, idle_check;
    bool is_retiring, is_dismissed, is_suspended;
    uint64_t started_ns;
};

/* Takes the listening socket over. */
void supervisor_open(struct supervisor *supervisor, const struct supervisor_params *params, int fd);
/* 0 unless nbdkit is running. */
pid_t supervisor_process_id(const struct supervisor *supervisor);
void supervisor_set_timeout(struct supervisor *supervisor, uint64_t timeout_ns);
/* While it is suspended, it starts no nbdkit and answers no knock. */
void supervisor_set_suspended(struct supervisor *supervisor, bool is_suspended);
/* Ends its NBD connections, and goes on listening. */
void supervisor_disconnect(struct supervisor *supervisor);
void supervisor_close(struct supervisor *supervisor);
