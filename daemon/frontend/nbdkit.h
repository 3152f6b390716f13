/*
 * A client's NBD socket and the nbdkit behind it. The daemon owns the socket and starts an nbdkit
 * when a connection waits, so an idle client costs no process and a crashed one comes back.
 */
#pragma once

#include <sys/types.h>

#include "common/tcp.h"
#include "frontend/programs.h"
#include "frontend/tether.h"

struct socket_access {
    uid_t owner; /* -1: the daemon's own */
    gid_t group;
    mode_t mode;
};

struct nbdkit {
    /* The caller's to set before it opens. With one of the last two, TLS is required. */
    const struct programs *programs;
    struct rings *rings;
    const char *tls_certificates, *tls_psk;

    bool is_open;
    char *path; /* of a Unix socket */
    ev_io socket;
    ev_child child;
    struct tether tether;
    struct task pause, idle_check;
    bool is_retiring, is_dismissed;
    uint64_t started_ns;
};

int nbdkit_open_unix(struct nbdkit *nbdkit, const char *path, struct error *error);
int nbdkit_open_tcp(struct nbdkit *nbdkit, const struct tcp_address *address, struct error *error);
int nbdkit_set_access(const struct nbdkit *nbdkit, const struct socket_access *access,
                      struct error *error);
/* Ends its NBD connections, and goes on listening. */
void nbdkit_disconnect(struct nbdkit *nbdkit);
/* Before its rings close. */
void nbdkit_close(struct nbdkit *nbdkit);
