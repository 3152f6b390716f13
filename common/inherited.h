/*
 * The descriptors that outlive a restart in place: listening sockets, locked files and guests'
 * connections. Whoever would open one of these asks here first, and gets a copy of the one that was
 * kept, so a lock is never dropped and a socket never closed. The table holds its own copy until
 * that is released, so a start that fails can pass all of them on again.
 *
 * An owner is the name of a client, or "" for the daemon. Any thread may call these.
 */
#pragma once

#include "common/util.h"

struct inherited {
    char *owner, *name;
    int fd;
};

/* Keeps a copy of `fd` across exec, in place of an earlier one of that owner and name. */
void inherited_keep(const char *owner, const char *name, int fd);
/* False if a copy could not be made since the last call, for want of descriptors. */
bool inherited_all_were_kept(void);
/* Enters a descriptor that came through exec. */
void inherited_enter(const char *owner, const char *name, int fd);
/* A copy that is the caller's and closes on exec, or -1 if there is none of that name. */
int inherited_take(const char *name);
/* The Unix socket that was kept under this path, or else what socket_listen gives. */
int inherited_listen(const char *path);
void inherited_release(const char *owner);
/* NULL past the end. It is valid until the table changes. */
const struct inherited *inherited_at(size_t index);
