/*
 * A client's NBD socket and the nbdkit behind it. The daemon owns the socket and starts an nbdkit
 * when a connection waits, so an idle client costs no process and a crashed one comes back.
 */
#pragma once

#include <sys/types.h>

#include "common/error.h"
#include "device/real_loop.h"

/* What every nbdkit of one daemon shares. */
struct nbdkit_setup {
    char *program, *plugin;
    const char *run_dir;
    int lifeline[2]; /* a pipe that nobody writes: its end tells the plugin that we are gone */
};

struct socket_access {
    uid_t owner; /* -1: the daemon's own */
    gid_t group;
    mode_t mode;
};

struct nbdkit {
    struct real_loop *real;
    const struct nbdkit_setup *setup;
    char *name, *path; /* NULL unless it is open */
    ev_io socket;
    ev_child child;
    struct task pause, idle_check;
    bool is_retiring;
    uint64_t started_ns;
};

int nbdkit_setup_init(struct nbdkit_setup *setup, const char *run_dir, struct error *error);
void nbdkit_setup_destroy(struct nbdkit_setup *setup);

int nbdkit_open(struct nbdkit *nbdkit, struct real_loop *real, const struct nbdkit_setup *setup,
                const char *name, const char *path, struct error *error);
int nbdkit_set_access(const struct nbdkit *nbdkit, const struct socket_access *access,
                      struct error *error);
void nbdkit_close(struct nbdkit *nbdkit);
