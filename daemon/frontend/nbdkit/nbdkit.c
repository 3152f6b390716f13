#include "frontend/nbdkit/nbdkit.h"

#include <stdlib.h>

#include "common/memory.h"
#include "frontend/listener.h"
#include "frontend/nbdkit/peer.h"
#include "frontend/nbdkit/supervisor.h"

struct nbdkit_driver {
    struct frontend_driver driver;
    struct programs programs;
};

struct nbdkit_server {
    struct supervisor_params params;
    struct listener plugins;
    struct supervisor local, tcp;
};

static void plugin_connected(struct listener *listener, int fd)
{
    peer_adopt(CONTAINER_OF(listener, struct nbdkit_server, plugins)->params.connections, fd);
}

static int open_server(struct frontend_driver *driver, struct connections *set, const char *run_dir,
                       void **opened, struct error *error)
{
    struct nbdkit_server *server = must_calloc(1, sizeof(*server));
    char *path = config_socket_path(run_dir, RING_DIRECTORY, set->name);
    server->params.programs = &CONTAINER_OF(driver, struct nbdkit_driver, driver)->programs;
    server->params.connections = set;
    int result = listener_open(&server->plugins, set->params.real, path, plugin_connected, error);
    free(path);
    if (result < 0)
        free(server);
    else
        *opened = server;
    return result;
}

static void serve_unix(void *context, int fd)
{
    struct nbdkit_server *server = context;
    supervisor_open(&server->local, &server->params, fd);
}

static void serve_tcp(void *context, int fd, const struct tcp_config *tcp)
{
    struct nbdkit_server *server = context;
    struct supervisor_params params = server->params;
    params.tls_certificates = tcp->certificates[0] ? tcp->certificates : NULL;
    params.tls_psk = tcp->psk[0] ? tcp->psk : NULL;
    supervisor_open(&server->tcp, &params, fd);
}

static void close_tcp(void *context)
{
    struct nbdkit_server *server = context;
    supervisor_close(&server->tcp);
}

static void disconnect(void *context)
{
    struct nbdkit_server *server = context;
    supervisor_disconnect(&server->tcp);
    supervisor_disconnect(&server->local);
}

static pid_t process_id(const void *context)
{
    const struct nbdkit_server *server = context;
    return supervisor_process_id(&server->local);
}

static void close_server(void *context)
{
    struct nbdkit_server *server = context;
    supervisor_close(&server->local);
    listener_close(&server->plugins);
    free(server);
}

static void free_driver(struct frontend_driver *driver)
{
    struct nbdkit_driver *own = CONTAINER_OF(driver, struct nbdkit_driver, driver);
    programs_free(&own->programs);
    free(own);
}

int nbdkit_driver_new(struct frontend_driver **made, struct error *error)
{
    struct nbdkit_driver *own = must_calloc(1, sizeof(*own));
    own->driver = (struct frontend_driver){.directory = "/" RING_DIRECTORY,
                                           .open = open_server,
                                           .serve_unix = serve_unix,
                                           .serve_tcp = serve_tcp,
                                           .close_tcp = close_tcp,
                                           .disconnect = disconnect,
                                           .process_id = process_id,
                                           .close = close_server,
                                           .free = free_driver};
    int result = programs_find(&own->programs, error);
    if (result < 0)
        free_driver(&own->driver);
    else
        *made = &own->driver;
    return result;
}
