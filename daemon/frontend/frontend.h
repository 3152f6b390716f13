/*
 * The way in to one client's disk. This module owns what every kind of frontend needs: the Unix
 * socket and its access rights, the TCP socket, and the set of connections. A driver speaks NBD.
 *
 *   closed         --frontend_listen----> listening: guests can connect, and they wait
 *   closed, listening --frontend_serve--> online: the owner may admit them
 *   any            --frontend_close-----> closed
 */
#pragma once

#include <jansson.h>
#include <sys/types.h>

#include "config/config.h"
#include "frontend/connections.h"

/* One kind of frontend. It makes a server for each client, which the other functions take. */
struct frontend_driver {
    const char *directory; /* a private one that it needs in the run directory, or NULL */

    /* The server adds each NBD connection to the set, and submits its requests to the engine. */
    int (*open)(struct frontend_driver *driver, struct connections *set, const char *run_dir,
                void **server, struct error *error);
    /* These two take a listening socket over. `tcp` stays valid until close_tcp. */
    void (*serve_unix)(void *server, int fd);
    void (*serve_tcp)(void *server, int fd, const struct tcp_config *tcp);
    void (*close_tcp)(void *server);
    /* Hangs up on every guest, and goes on listening. The set's connections are dropped next. */
    void (*disconnect)(void *server);
    /* The process that serves the Unix socket, or 0 if there is none beside the daemon. */
    pid_t (*process_id)(const void *server);
    /* Frees the server, after close_tcp. The set is closed next. */
    void (*close)(void *server);
    void (*free)(struct frontend_driver *driver);
    /* Optional: called after `open`, and after each reload. */
    void (*follow_config)(void *server, const struct client_config *config);
    /* Optional: hangs up on the guests that an earlier daemon left to a client with no server. */
    void (*end_orphans)(const char *run_dir, const char *name);

    /*
     * The rest serve a restart in place. A suspended server accepts no connection and submits no
     * request, and its guests just wait. It may be resumed, disconnected or closed.
     */
    void (*suspend)(void *server);
    void (*resume)(void *server);
    /* None of its requests is in the engine. It is asked again and again after `suspend`. */
    bool (*is_quiet)(const void *server);
    /*
     * Describes a quiet server, and puts the descriptors that it needs, other than the listening
     * sockets, into common/inherited.h under the client's name. The loop does not turn again.
     */
    json_t *(*hand_over)(void *server);
    /* Goes on from that, in the turn of serve_unix and serve_tcp. The set admits at once. */
    void (*take_over)(void *server, const json_t *state);
};

enum frontend_state {
    FRONTEND_CLOSED,
    FRONTEND_LISTENING,
    FRONTEND_ONLINE,
};

struct frontend_params {
    struct frontend_driver *driver;
    const char *run_dir;
    const struct client_config *config; /* the owner may change it; see frontend_follow_config */
    struct connections_params connections;
};

struct frontend {
    struct frontend_params params;
    enum frontend_state state;
    uint64_t listens_since_ns;
    struct connections connections;
    void *server;        /* the driver's, or NULL */
    char *path;          /* of the Unix socket, or NULL */
    int unix_fd, tcp_fd; /* the driver owns them */
    bool has_tcp, is_suspended;
    bool has_met_orphans;  /* those of earlier daemons were taken over, or ended */
    struct tcp_config tcp; /* what the TCP socket was opened with */
};

struct frontend_status {
    pid_t process_id;
    const char *tcp_address; /* empty if it has none */
    unsigned connections;
    bool has_writer_conflict;
    uint64_t refused_writes;
};

void frontend_init(struct frontend *frontend, const struct frontend_params *params);
/* Opens the sockets that are configured and closed. If only TCP fails, the Unix socket stays. */
int frontend_listen(struct frontend *frontend, struct error *error);
/* As frontend_listen. If the Unix socket is open, it then goes online and prints its URI. */
int frontend_serve(struct frontend *frontend, struct client *client, struct error *error);
bool frontend_is_online(const struct frontend *frontend);
/* It is online, and every configured socket is open. */
bool frontend_is_complete(const struct frontend *frontend);
/* Call it after a reload. A TCP socket whose settings changed is closed, for frontend_serve. */
int frontend_follow_config(struct frontend *frontend, struct error *error);
/* Ends every connection, and has new ones wait. */
void frontend_disconnect(struct frontend *frontend, const char *why);
void frontend_close(struct frontend *frontend);
/* For one that will not open soon: guests from before a restart need wait no longer. */
void frontend_end_orphans(struct frontend *frontend);

/* For a restart in place; see the driver's functions of these names. It may be closed. */
void frontend_suspend(struct frontend *frontend);
void frontend_resume(struct frontend *frontend);
bool frontend_is_quiet(const struct frontend *frontend);
/* Keeps the listening sockets too. NULL if it is closed. */
json_t *frontend_hand_over(struct frontend *frontend);
void frontend_take_over(struct frontend *frontend, const json_t *state);

struct frontend_status frontend_status(const struct frontend *frontend);
