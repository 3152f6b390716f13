#include "frontend/direct/direct.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/inherited.h"
#include "common/json.h"
#include "frontend/direct/guests.h"

struct direct_driver {
    struct frontend_driver driver;
    struct frontend_driver *nbdkit;
};

struct direct_server {
    struct real_loop *real;
    ev_io socket; /* its descriptor is -1 until serve_unix */
    struct task pause;
    struct guests guests;
    struct frontend_driver *nbdkit; /* or NULL */
    void *nbdkit_server;
};

struct socket_name {
    char text[CLIENT_NAME_MAX + 32];
};

static void on_connection(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct direct_server *server = CONTAINER_OF(watcher, struct direct_server, socket);
    (void)events;
    int fd = accept4(watcher->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd >= 0) {
        guests_add(&server->guests, fd);
    } else if (errno != EAGAIN && errno != EINTR && errno != ECONNABORTED) {
        /* The connection stays queued, and would wake the loop again at once. */
        log_error("client %s: cannot accept a connection: %s", server->guests.set->name,
                  strerror(errno));
        ev_io_stop(ev, watcher);
        loop_schedule(&server->real->loop, &server->pause, monotonic_ns() + NS_PER_S);
    }
}

static void start_accepting(struct task *task)
{
    struct direct_server *server = CONTAINER_OF(task, struct direct_server, pause);
    fcntl(server->socket.fd, F_SETFL, O_NONBLOCK);
    ev_io_start(server->real->ev, &server->socket);
}

static void stop_accepting(struct direct_server *server)
{
    task_cancel(&server->pause);
    ev_io_stop(server->real->ev, &server->socket);
}

static int open_server(struct frontend_driver *driver, struct connections *set, const char *run_dir,
                       void **opened, struct error *error)
{
    struct frontend_driver *nbdkit = CONTAINER_OF(driver, struct direct_driver, driver)->nbdkit;
    void *nbdkit_server = NULL;
    int result = nbdkit ? nbdkit->open(nbdkit, set, run_dir, &nbdkit_server, error) : 0;
    if (result < 0)
        return result;
    struct direct_server *server = *opened = must_calloc(1, sizeof(*server));
    server->real = set->params.real;
    server->nbdkit = nbdkit;
    server->nbdkit_server = nbdkit_server;
    ev_io_init(&server->socket, on_connection, -1, EV_READ);
    task_init(&server->pause, start_accepting);
    guests_init(&server->guests, set);
    return 0;
}

static void serve_unix(void *context, int fd)
{
    struct direct_server *server = context;
    ev_io_set(&server->socket, fd, EV_READ);
    start_accepting(&server->pause);
}

static void serve_tcp(void *context, int fd, const struct tcp_config *tcp)
{
    struct direct_server *server = context;
    server->nbdkit->serve_tcp(server->nbdkit_server, fd, tcp);
}

static void close_tcp(void *context)
{
    struct direct_server *server = context;
    server->nbdkit->close_tcp(server->nbdkit_server);
}

/* Dropping the set's connections is enough to hang up on the direct ones. */
static void disconnect(void *context)
{
    struct direct_server *server = context;
    if (server->nbdkit)
        server->nbdkit->disconnect(server->nbdkit_server);
}

static void follow_config(void *context, const struct client_config *config)
{
    struct direct_server *server = context;
    if (server->nbdkit)
        server->nbdkit->follow_config(server->nbdkit_server, config);
}

static pid_t process_id(const void *context)
{
    (void)context;
    return 0;
}

static void close_server(void *context)
{
    struct direct_server *server = context;
    stop_accepting(server);
    if (server->socket.fd >= 0)
        close(server->socket.fd);
    guests_close(&server->guests);
    if (server->nbdkit)
        server->nbdkit->close(server->nbdkit_server);
    free(server);
}

static void suspend(void *context)
{
    struct direct_server *server = context;
    stop_accepting(server);
    guests_quiesce(&server->guests);
    if (server->nbdkit)
        server->nbdkit->suspend(server->nbdkit_server);
}

static void resume(void *context)
{
    struct direct_server *server = context;
    start_accepting(&server->pause);
    guests_resume(&server->guests);
    if (server->nbdkit)
        server->nbdkit->resume(server->nbdkit_server);
}

static bool is_quiet(const void *context)
{
    const struct direct_server *server = context;
    return guests_are_quiet(&server->guests) &&
           (!server->nbdkit || server->nbdkit->is_quiet(server->nbdkit_server));
}

static struct socket_name socket_name(const struct direct_server *server, size_t index)
{
    struct socket_name name;
    snprintf(name.text, sizeof(name.text), "guest %zu of %s", index, server->guests.set->name);
    return name;
}

static json_t *hand_over(void *context)
{
    struct direct_server *server = context;
    json_t *state = json_object(), *guests = guests_export(&server->guests);
    for (size_t i = 0; i < json_array_size(guests); i++)
        inherited_keep(server->guests.set->name, socket_name(server, i).text,
                       (int)json_count_at(json_array_get(guests, i), "fd"));
    /* The next config may give the socket to nbdkit, which wants it to block. */
    fcntl(server->socket.fd, F_SETFL, 0);
    json_object_set_new(state, "guests", guests);
    if (server->nbdkit)
        json_object_set_new(state, "nbdkit", server->nbdkit->hand_over(server->nbdkit_server));
    return state;
}

static void take_over(void *context, const json_t *state)
{
    struct direct_server *server = context;
    const json_t *guests = json_object_get(state, "guests");
    const json_t *nbdkit = json_object_get(state, "nbdkit");
    struct error error;
    for (size_t i = 0; i < json_array_size(guests); i++) {
        int fd = inherited_take(socket_name(server, i).text);
        int result = fd < 0 ? error_set(&error, -EBADF, "its socket was not passed on")
                            : guests_adopt(&server->guests, fd, json_array_get(guests, i), &error);
        if (result < 0)
            log_error("client %s: lost a connection: %s", server->guests.set->name, error.text);
    }
    if (server->nbdkit && nbdkit)
        server->nbdkit->take_over(server->nbdkit_server, nbdkit);
}

static void free_driver(struct frontend_driver *driver)
{
    free(CONTAINER_OF(driver, struct direct_driver, driver));
}

struct frontend_driver *direct_driver_new(struct frontend_driver *nbdkit)
{
    struct direct_driver *own = must_calloc(1, sizeof(*own));
    own->nbdkit = nbdkit;
    own->driver = (struct frontend_driver){.directory = nbdkit ? nbdkit->directory : NULL,
                                           .open = open_server,
                                           .serve_unix = serve_unix,
                                           .serve_tcp = serve_tcp,
                                           .close_tcp = close_tcp,
                                           .disconnect = disconnect,
                                           .process_id = process_id,
                                           .close = close_server,
                                           .free = free_driver,
                                           .follow_config = follow_config,
                                           .end_orphans = nbdkit ? nbdkit->end_orphans : NULL,
                                           .suspend = suspend,
                                           .resume = resume,
                                           .is_quiet = is_quiet,
                                           .hand_over = hand_over,
                                           .take_over = take_over};
    return &own->driver;
}
