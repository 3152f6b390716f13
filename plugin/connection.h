/*
 * One NBD connection's way to its disk, which outlasts a restart of the daemon. A thread of its own
 * waits for the link to break and makes a new one, so an idle connection comes back too. Requests
 * wait meanwhile, and those that were not answered are sent again.
 *
 * A new link is taken only if it leads to the disk that the guest knows. If it does not, or if time
 * runs out, an nbdkit that the daemon started exits. One that the user runs may serve other disks
 * and cannot end a single connection, so it fails the requests.
 */
#pragma once

#include "common/list.h"
#include "link.h"

struct settings {
    char *run_dir;
    const char *client; /* NULL: the export name chooses */
    unsigned timeout_s;
    int lifeline; /* -1 unless the daemon started this nbdkit */
    int door;     /* gives sockets to the daemon that started this nbdkit; or -1 */
    int hatch;    /* lets the next daemon in; or -1 */
    const char *readable;
    uint64_t pid_namespace;
};

struct connection {
    const struct settings *settings;
    char *path;
    struct origin origin;
    struct ring_greeting greeting; /* what the guest was told */
    uint64_t lineage;
    _Atomic bool has_written;
    pthread_t minder;

    pthread_rwlock_t link_lock; /* held for writing to replace the link */
    struct link link;
    unsigned generation; /* of the link; it changes under both locks */

    /* One lock guards these for all connections. */
    struct list node;
    unsigned door_number; /* through which the link came; 0 until it is open */
    unsigned waiter_count;
    bool is_closing, is_lost;
    struct refusal refusal; /* at the last try for a new link */
};

/* These report their errors to nbdkit, and give NULL or -1. */
struct connection *connection_open(const struct settings *settings, const char *name);
int connection_call(struct connection *connection, struct ring_descriptor descriptor,
                    const void *in, void *out);
void connection_close(struct connection *connection);

/* Of all connections in this process. */
bool connections_are_linked(unsigned door_number);
bool connections_are_gone(void);
