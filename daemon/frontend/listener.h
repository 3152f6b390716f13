/* A Unix socket on which the loop accepts connections. */
#pragma once

#include "common/error.h"
#include "device/real_loop.h"

struct listener {
    struct real_loop *real;
    char *path; /* NULL unless it is open */
    ev_io watcher;
    struct task pause;
    /* Gets a non-blocking socket. */
    void (*accepted)(struct listener *listener, int fd);
};

int listener_open(struct listener *listener, struct real_loop *real, const char *path,
                  void (*accepted)(struct listener *listener, int fd), struct error *error);
/* Connections queue up meanwhile. */
void listener_pause(struct listener *listener);
void listener_resume(struct listener *listener);
void listener_close(struct listener *listener);
