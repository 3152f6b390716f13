/*
 * Starts and ends the qemu-nbd that serves one qcow2 image. It keeps three things true:
 *
 * 1. No two servers ever have the image open. A new one starts only when the last is gone, and each
 *    holds our locked descriptors, so a daemon that follows a crash waits for it too.
 * 2. A server is used only if its path leads to the locked file, over the chain that was judged.
 * 3. Nobody else can connect to it.
 */
#pragma once

#include "device/file.h"
#include "device/remote.h"
#include "disk/qcow2/chain.h"
#include "disk/qcow2/tools.h"

struct qemu_server {
    struct own_server own;
    char *path;
    struct file file;
    uint64_t patience_ns;
    struct chain chain; /* the caller fills in this and the next before it connects */
    struct chain_state judged;

    struct tool tool;
    uint64_t kill_ns; /* when a process that was asked to end is killed; 0 until it is asked */
};

/* Takes the locked file over. It starts no process yet. */
struct qemu_server *qemu_server_new(const struct file *file, const char *path,
                                    uint64_t patience_ns);
/* Grows the image with qemu-img, which takes the place of the server. That must have ended. */
int qemu_server_grow(struct qemu_server *server, uint64_t size_bytes, struct error *error);
