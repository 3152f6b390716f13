#include "frontend/nbdkit/nbdkit.h"

#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "common/memory.h"
#include "frontend/listener.h"
#include "frontend/nbdkit/orphans.h"
#include "frontend/nbdkit/peer.h"
#include "frontend/nbdkit/supervisor.h"

/* The least that plugins wait during a restart in place, whatever restart_timeout says. */
#define HAND_OVER_TIMEOUT_NS (60 * NS_PER_S)

struct nbdkit_driver {
    struct frontend_driver driver;
    struct programs programs;
};

struct nbdkit_server {
    struct supervisor_params params;
    struct listener plugins;
    struct supervisor local, tcp;
    struct orphans orphans;
    char *directory;
};

static void plugin_connected(struct listener *listener, int fd)
{
    peer_adopt(CONTAINER_OF(listener, struct nbdkit_server, plugins)->params.connections, fd,
               false);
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
    if (result < 0) {
        free(server);
        return result;
    }
    server->params.hatch_directory = server->directory = must_format("%s/" RING_DIRECTORY, run_dir);
    orphans_adopt(&server->orphans, set, server->directory);
    *opened = server;
    return 0;
}

static void end_orphans(const char *run_dir, const char *name)
{
    char *directory = must_format("%s/" RING_DIRECTORY, run_dir);
    orphans_end_unadopted(directory, name);
    free(directory);
}

/* It changes with the address and the keys, and is never 0. */
static uint32_t tcp_mark(const struct tcp_config *tcp)
{
    const char *texts[] = {tcp->address.text, tcp->certificates, tcp->psk};
    uint64_t hash = tcp->key_stamp;
    for (size_t i = 0; i < ARRAY_LENGTH(texts); i++)
        hash = XXH3_64bits_withSeed(texts[i], strlen(texts[i]), hash);
    return (uint32_t)hash ?: 1;
}

static void set_timeout(struct nbdkit_server *server, uint64_t timeout_ns)
{
    supervisor_set_timeout(&server->local, timeout_ns);
    supervisor_set_timeout(&server->tcp, timeout_ns);
    orphans_set_timeout(&server->orphans, timeout_ns);
}

static void follow_config(void *context, const struct client_config *config)
{
    struct nbdkit_server *server = context;
    server->params.timeout_ns = config->restart_timeout_ns;
    set_timeout(server, config->restart_timeout_ns);
    orphans_follow_tcp(&server->orphans, tcp_mark(&config->tcp));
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
    params.tcp_mark = tcp_mark(tcp);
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
    orphans_end(&server->orphans);
}

static pid_t process_id(const void *context)
{
    const struct nbdkit_server *server = context;
    return supervisor_process_id(&server->local) ?: orphans_process_id(&server->orphans);
}

static void close_server(void *context)
{
    struct nbdkit_server *server = context;
    supervisor_close(&server->local);
    orphans_end(&server->orphans);
    listener_close(&server->plugins);
    free(server->directory);
    free(server);
}

static void set_suspended(struct nbdkit_server *server, bool is_suspended)
{
    (is_suspended ? listener_pause : listener_resume)(&server->plugins);
    supervisor_set_suspended(&server->local, is_suspended);
    supervisor_set_suspended(&server->tcp, is_suspended);
    orphans_set_suspended(&server->orphans, is_suspended);
    peers_set_suspended(server->params.connections, is_suspended);
}

static void suspend(void *context)
{
    set_suspended(context, true);
}

static void resume(void *context)
{
    struct nbdkit_server *server = context;
    set_timeout(server, server->params.timeout_ns);
    set_suspended(server, false);
}

static bool is_quiet(const void *context)
{
    const struct nbdkit_server *server = context;
    return peers_are_quiet(server->params.connections);
}

static json_t *hand_over(void *context)
{
    struct nbdkit_server *server = context;
    set_timeout(server, max_u64(server->params.timeout_ns, HAND_OVER_TIMEOUT_NS));
    return json_object();
}

/* open_server has found the nbdkits already. */
static void take_over(void *context, const json_t *state)
{
    (void)context, (void)state;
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
                                           .free = free_driver,
                                           .follow_config = follow_config,
                                           .end_orphans = end_orphans,
                                           .suspend = suspend,
                                           .resume = resume,
                                           .is_quiet = is_quiet,
                                           .hand_over = hand_over,
                                           .take_over = take_over};
    int result = programs_find(&own->programs, error);
    if (result < 0)
        free_driver(&own->driver);
    else
        *made = &own->driver;
    return result;
}
