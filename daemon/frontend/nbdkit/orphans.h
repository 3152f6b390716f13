/*
 * The nbdkits that earlier daemons left to one client. They keep the guests that they have, take no
 * new ones, and exit with the last. Each passes these states, which the set of connections counts:
 *
 *   returning --DOOR_LINKED---> resending: its guests are admitted again
 *   resending --DOOR_SETTLED--> settled: the changes that it held are answered
 *
 * One that does not return in time, or falls silent while it resends, is ended, so that it holds up
 * no other guest's writes.
 */
#pragma once

#include "frontend/nbdkit/channel.h"

struct orphans {
    struct connections *connections;
    struct list list;
    uint64_t timeout_ns;
    bool is_suspended;
};

/* Takes over all that wait. The directory has to stay valid. */
void orphans_adopt(struct orphans *orphans, struct connections *connections, const char *directory);
/* Ends those that serve TCP with other settings than these. */
void orphans_follow_tcp(struct orphans *orphans, uint32_t tcp_mark);
void orphans_set_timeout(struct orphans *orphans, uint64_t timeout_ns);
void orphans_set_suspended(struct orphans *orphans, bool is_suspended);
/* Of one that serves the Unix socket, or 0. */
pid_t orphans_process_id(const struct orphans *orphans);
void orphans_end(struct orphans *orphans);

/* For a client that has no server. */
void orphans_end_unadopted(const char *directory, const char *client);
