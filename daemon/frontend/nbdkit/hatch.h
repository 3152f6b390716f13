/*
 * The names of hatches (common/ring/door.h), which lie in RUN_DIR/rings. Only a daemon can give a
 * name, so the next one can trust it to say whose nbdkit is behind it.
 */
#pragma once

#include <sys/types.h>

#include "common/util.h"

struct hatch_name {
    const char *directory, *client;
    uint32_t tcp_mark; /* a hash of the TCP settings with which it was started; 0 for Unix */
    pid_t pid;
};

/* These give a descriptor, 0 or a negative errno. */
int hatch_new(void);
int hatch_listen(int fd, const struct hatch_name *name);
void hatch_remove(const struct hatch_name *name);

/*
 * Connects to each hatch of the client, and removes those whose nbdkit has ended. `visit` takes a
 * non-blocking door over.
 */
void hatch_visit_all(const char *directory, const char *client,
                     void (*visit)(void *context, const struct hatch_name *name, int door),
                     void *context);
