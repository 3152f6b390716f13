/*
 * One NBD connection's way to its disk. In an nbdkit that the user runs, it outlasts a restart of
 * the daemon: it waits, makes a new link and sends its requests again. An nbdkit that the daemon
 * started exits instead, so that the guest reconnects.
 */
#pragma once

#include "link.h"

struct settings {
    char *run_dir;
    const char *client; /* NULL: the export name chooses */
    unsigned timeout_s;
    int lifeline; /* -1 unless the daemon started this nbdkit */
    int door;     /* gives sockets to the daemon that started this nbdkit; or -1 */
    const char *readable;
    uint64_t pid_namespace;
};

struct connection {
    const struct settings *settings;
    char *path;
    struct origin origin;
    struct ring_greeting greeting;
    pthread_rwlock_t lock; /* held for writing to replace the link */
    struct link link;
    unsigned generation;
};

/* These report their errors to nbdkit, and give NULL or -1. */
struct connection *connection_open(const struct settings *settings, const char *name);
int connection_call(struct connection *connection, struct ring_descriptor descriptor,
                    const void *in, void *out);
void connection_close(struct connection *connection);
