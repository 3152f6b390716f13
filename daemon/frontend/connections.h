/*
 * The NBD connections to one client, whichever frontend carries them. A new connection waits while
 * the set is paused, which gives the service time to open and check the disk.
 *
 *   new      --connections_add-------------------------> waiting
 *   waiting  --connections_admit, or add if not paused--> admitted
 *   waiting  --connections_refuse, connections_close----> gone
 *   admitted --connections_drop, once it is idle--------> gone
 *   admitted --connections_close------------------------> abandoned, until it is idle
 *   either   --connection_remove, after a hang-up-------> gone
 *
 * An admitted connection is counted until its last request is answered. So when `admitted_count`
 * is 0 in an open set, none of its requests is in the engine.
 */
#pragma once

#include "device/real_loop.h"
#include "engine/engine.h"
#include "frontend/writers.h"

struct connection;

/* What a frontend does with one of its connections. */
struct connection_ops {
    /* Tells the guest the disk's size, and starts to take requests. False if that fails. */
    bool (*greet)(struct connection *connection);
    /* Ends and removes one that was never greeted. The guest is told the reason, if not NULL. */
    void (*refuse)(struct connection *connection, const char *why);
    /* Takes no more requests, and removes it once those in flight are answered. */
    void (*drop)(struct connection *connection);
    /* Checks again the changes that connection_check_change has postponed, if there are any. */
    void (*retry)(struct connection *connection);
    const struct origin *(*origin)(struct connection *connection);
    /* Optional: it is of a process that was expected to return; it wrote before the restart. */
    bool (*has_returned)(struct connection *connection);
    bool (*was_writer)(struct connection *connection);
};

/* A frontend embeds this in its own struct for a connection. */
struct connection {
    const struct connection_ops *ops;
    struct connections *set; /* NULL once it is abandoned */
    struct list link;
    bool is_admitted;
    uint64_t handover_deadline_ns; /* 0 unless it has met another writer */
    struct task retry;
};

struct connections_params {
    struct real_loop *real;
    uint32_t block_bytes;
    /*
     * A connection came, was admitted or left, or a conflict of writers began. It is called from
     * the loop, never from within a function of this header.
     */
    void (*on_change)(struct connections *set);
};

/* A zeroed set is closed. */
struct connections {
    struct connections_params params;
    char name[CLIENT_NAME_MAX + 1];
    bool read_only;
    struct client *client; /* NULL until connections_set_client */

    bool is_open, is_paused;
    struct list waiting, admitted;
    unsigned waiting_count, admitted_count;
    unsigned returning_count, resending_count; /* see connections_expect_return */
    struct writers writers;
    struct task change;
    struct log_limit log_limit;
};

/* For the owner of the set, which starts paused. */

void connections_open(struct connections *set, const struct connections_params *params,
                      const char *name, bool read_only);
void connections_set_client(struct connections *set, struct client *client);
void connections_pause(struct connections *set);
void connections_pause_if_unused(struct connections *set);
/* Ends the pause, and greets those that wait with the size that the client has at this moment. */
void connections_admit(struct connections *set);
/* Turns away those that wait. */
void connections_refuse(struct connections *set, const char *why);
/* Ends those that are admitted. Requests in flight run to their end. */
void connections_drop(struct connections *set);
/* Ends all of them. Requests in flight run to their end, but are not counted. */
void connections_close(struct connections *set);

/* For frontends. */

/* Logs a warning if the answer is no. */
bool connections_have_room(struct connections *set);
/* Limits the rate of messages that a guest can cause. */
bool connections_may_log(struct connections *set);
/*
 * For each process that holds guests from before a restart. Until it has returned, the disk counts
 * as in use. It then sends its old changes again, and other connections' changes wait for those.
 */
void connections_expect_return(struct connections *set);
void connections_note_returned(struct connections *set);
void connections_note_resent(struct connections *set);
/* It may be greeted, or refused and freed, before this returns. */
void connections_add(struct connections *set, struct connection *connection,
                     const struct connection_ops *ops);
/* Call it before the connection is freed, when it has no request in flight. */
void connection_remove(struct connection *connection);
/* For one that was the writer before a restart. */
void connection_recall_writer(struct connection *connection);
/*
 * Call it before each write, zero or trim. 0 means to submit the request, EAGAIN to postpone it
 * until `retry`, and another errno to fail it.
 */
int connection_check_change(struct connection *connection);
