#include "frontend/frontend.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/inherited.h"
#include "common/log.h"
#include "common/unix_socket.h"

void frontend_init(struct frontend *frontend, const struct frontend_params *params)
{
    *frontend = (struct frontend){.params = *params};
}

static int set_access(const struct frontend *frontend, struct error *error)
{
    const struct client_config *config = frontend->params.config;
    uid_t owner = config->socket_owner == (uid_t)-1 ? geteuid() : config->socket_owner;
    gid_t group = config->socket_group == (gid_t)-1 ? getegid() : config->socket_group;
    if (chown(frontend->path, owner, group) < 0 || chmod(frontend->path, config->socket_mode) < 0)
        return error_set(error, -errno, "cannot set the owner and mode of %s: %s", frontend->path,
                         strerror(errno));
    return 0;
}

static int open_unix(struct frontend *frontend, struct error *error)
{
    const struct frontend_params *params = &frontend->params;
    char *path = config_socket_path(params->run_dir, "clients", params->config->name);
    int fd = inherited_listen(path);
    if (fd < 0) {
        error_set(error, fd, "cannot listen on %s: %s", path, strerror(-fd));
        free(path);
        return fd;
    }
    frontend->path = path;
    frontend->unix_fd = fd;
    params->driver->serve_unix(frontend->server, fd);
    return set_access(frontend, error);
}

static void pass_on_config(const struct frontend *frontend)
{
    if (frontend->server && frontend->params.driver->follow_config)
        frontend->params.driver->follow_config(frontend->server, frontend->params.config);
}

static int open_server(struct frontend *frontend, struct error *error)
{
    const struct frontend_params *params = &frontend->params;
    struct connections *set = &frontend->connections;
    connections_open(set, &params->connections, params->config->name, params->config->read_only);
    writers_set_single(&set->writers, params->config->single_writer);
    frontend->state = FRONTEND_LISTENING;
    frontend->listens_since_ns = monotonic_ns();
    int result =
        params->driver->open(params->driver, set, params->run_dir, &frontend->server, error);
    frontend->has_met_orphans |= result == 0;
    pass_on_config(frontend);
    if (result == 0)
        result = open_unix(frontend, error);
    if (result < 0)
        frontend_close(frontend);
    return result;
}

static int open_tcp(struct frontend *frontend, struct error *error)
{
    const struct tcp_config *tcp = &frontend->tcp;
    frontend->tcp = frontend->params.config->tcp;
    int fd = tcp_listen(&tcp->address);
    if (fd < 0)
        return error_set(error, fd, "cannot listen on %s: %s", tcp->address.text, strerror(-fd));
    frontend->has_tcp = true;
    frontend->tcp_fd = fd;
    frontend->params.driver->serve_tcp(frontend->server, fd, tcp);
    log_info("client %s listens on %s, %s TLS", frontend->params.config->name, tcp->address.text,
             tcp->uses_tls ? "with" : "without");
    return 0;
}

static void close_tcp(struct frontend *frontend)
{
    if (frontend->has_tcp)
        frontend->params.driver->close_tcp(frontend->server);
    frontend->has_tcp = false;
}

static bool lacks_tcp(const struct frontend *frontend)
{
    return frontend->params.config->tcp.address.text[0] && !frontend->has_tcp;
}

int frontend_listen(struct frontend *frontend, struct error *error)
{
    int result = frontend->state == FRONTEND_CLOSED ? open_server(frontend, error) : 0;
    return result == 0 && lacks_tcp(frontend) ? open_tcp(frontend, error) : result;
}

static void announce(const struct frontend_params *params)
{
    char *uri = config_client_uri(params->run_dir, params->config->name);
    log_info("client %s is online, on %s", params->config->name, params->config->backing);
    printf("%s\n", uri);
    fflush(stdout);
    free(uri);
}

int frontend_serve(struct frontend *frontend, struct client *client, struct error *error)
{
    int result = frontend_listen(frontend, error);
    if (frontend->state == FRONTEND_LISTENING) {
        connections_set_client(&frontend->connections, client);
        frontend->state = FRONTEND_ONLINE;
        announce(&frontend->params);
    }
    return result;
}

bool frontend_is_online(const struct frontend *frontend)
{
    return frontend->state == FRONTEND_ONLINE;
}

bool frontend_is_complete(const struct frontend *frontend)
{
    return frontend_is_online(frontend) && !lacks_tcp(frontend);
}

int frontend_follow_config(struct frontend *frontend, struct error *error)
{
    const struct tcp_config *old = &frontend->tcp, *new = &frontend->params.config->tcp;
    writers_set_single(&frontend->connections.writers, frontend->params.config->single_writer);
    if (tcp_config_differs(old, new))
        close_tcp(frontend);
    pass_on_config(frontend);
    return frontend->path ? set_access(frontend, error) : 0;
}

void frontend_end_orphans(struct frontend *frontend)
{
    const struct frontend_params *params = &frontend->params;
    if (!frontend->has_met_orphans && params->driver->end_orphans)
        params->driver->end_orphans(params->run_dir, params->config->name);
    frontend->has_met_orphans = true;
}

void frontend_disconnect(struct frontend *frontend, const char *why)
{
    frontend_end_orphans(frontend);
    connections_pause(&frontend->connections);
    connections_refuse(&frontend->connections, why);
    if (frontend->connections.admitted_count == 0 && frontend->connections.returning_count == 0)
        return;
    frontend->params.driver->disconnect(frontend->server);
    connections_drop(&frontend->connections);
}

void frontend_close(struct frontend *frontend)
{
    close_tcp(frontend);
    if (frontend->path)
        unlink(frontend->path);
    if (frontend->server)
        frontend->params.driver->close(frontend->server);
    connections_close(&frontend->connections);
    free(frontend->path);
    frontend->path = NULL;
    frontend->server = NULL;
    frontend->state = FRONTEND_CLOSED;
    frontend->is_suspended = false;
}

void frontend_suspend(struct frontend *frontend)
{
    if (!frontend->server || frontend->is_suspended)
        return;
    frontend->is_suspended = true;
    frontend->params.driver->suspend(frontend->server);
}

void frontend_resume(struct frontend *frontend)
{
    if (!frontend->is_suspended)
        return;
    frontend->is_suspended = false;
    frontend->params.driver->resume(frontend->server);
}

bool frontend_is_quiet(const struct frontend *frontend)
{
    return !frontend->server || frontend->params.driver->is_quiet(frontend->server);
}

json_t *frontend_hand_over(struct frontend *frontend)
{
    const char *name = frontend->params.config->name;
    if (!frontend->server)
        return NULL;
    inherited_keep(name, frontend->path, frontend->unix_fd);
    if (frontend->has_tcp)
        inherited_keep(name, frontend->tcp.address.text, frontend->tcp_fd);
    return frontend->params.driver->hand_over(frontend->server);
}

void frontend_take_over(struct frontend *frontend, const json_t *state)
{
    if (frontend->server && state)
        frontend->params.driver->take_over(frontend->server, state);
}

struct frontend_status frontend_status(const struct frontend *frontend)
{
    const struct connections *set = &frontend->connections;
    return (struct frontend_status){
        .process_id = frontend->server ? frontend->params.driver->process_id(frontend->server) : 0,
        .tcp_address = frontend->has_tcp ? frontend->tcp.address.text : "",
        .connections = set->admitted_count,
        .has_writer_conflict = set->writers.has_conflict,
        .refused_writes = set->writers.refused_writes};
}
