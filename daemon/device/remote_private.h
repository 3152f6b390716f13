/*
 * The state that the files of the NBD device share: remote.c keeps the connection, and
 * remote_command.c sends the commands. A request moves through the lists `waiting`, `issued` and
 * `answered`.
 */
#pragma once

#include <libnbd.h>

#include "common/log.h"
#include "common/memory.h"
#include "device/remote.h"
#include "device/workers.h"

/* A request, which may take several commands: the server has limits on size and alignment. */
struct command {
    struct list link;
    struct remote *remote;
    struct io *io;
    uint64_t deadline_ns;
    uint32_t step_bytes;
    int error;
    int failure; /* of a change, while the flush that follows it is under way */
    /* An unaligned end is changed by reading the server's block around it, and writing that. */
    bool awaits_unit, owns_unit, has_unit;
    uint8_t *unit;
    uint64_t covers; /* a flush: the changes that were answered before it */
};

/* A connection that timed out, whose writes the server may still carry out. */
struct ghost {
    ev_io watcher; /* active while there is one */
    uint64_t start, end;
    uint64_t until_ns;
};

struct remote {
    struct device device;
    struct real_loop *real;
    struct remote_address address;
    struct nbd_handle *handle; /* NULL while disconnected */
    int own_socket;            /* while it has a handle: a duplicate of that one's, or -1 */
    struct remote_limits limits;
    uint32_t change_flags; /* FUA, for a server that has no flush or is our own */
    bool cannot_flush;
    ev_io watcher;
    struct task pump, timer;
    struct list waiting, issued, answered;
    struct ghost ghost;

    uint64_t changes, flushed_changes;
    bool lost_changes; /* and the resender has yet to hear of it */

    bool server_writes; /* the last server of our own was started for writing */
    bool has_hung_up;   /* by choice, so the next connection is no news */

    uint64_t connections;
    bool is_on_trial;
    void (*reconnected)(void *context);
    void *reconnected_context;

    struct workers *workers;
    struct job connect;
    bool connecting, closed;
    uint64_t next_connect_ns;
    struct nbd_handle *new_handle;
    struct error connect_error;
    struct log_limit log_limit;
};

static inline struct command *command_of(struct list *node)
{
    return CONTAINER_OF(node, struct command, link);
}

/* False while another request changes a part of the server's block that this one needs next. */
bool command_take_unit(struct command *command);
/* What it has read may be outdated on the next connection, and the limits may differ. */
void command_drop_unit(struct command *command);
/* Sends the request's next command; it goes to `answered` when that is over. False if it cannot. */
bool command_issue(struct command *command);
/* True if the request is over, with its `result` set. */
bool command_note_answer(struct command *command);
