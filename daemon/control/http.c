#include "control/http.h"

#include <errno.h>
#include <microhttpd.h>
#include <stdlib.h>
#include <string.h>

#include "common/inherited.h"
#include "common/memory.h"
#include "control/metrics.h"

#define CONNECTIONS_MAX 16U
#define PATIENCE_S 10U
/* An answer is reused for this multiple of the time it took to make, to spare the IO loop. */
#define REUSE_FACTOR 50

static void refresh(struct http_server *http)
{
    uint64_t started_ns = monotonic_ns();
    if (started_ns < http->reuse_until_ns)
        return;
    free(http->text);
    FILE *stream = open_memstream(&http->text, &http->length);
    if (!stream)
        out_of_memory();
    json_t *status = http->status(http);
    metrics_write(stream, status);
    json_decref(status);
    if (fclose(stream) != 0)
        out_of_memory();
    http->reuse_until_ns = started_ns + (monotonic_ns() - started_ns) * REUSE_FACTOR;
}

static enum MHD_Result reply(struct MHD_Connection *connection, unsigned code, const char *text,
                             size_t length)
{
    struct MHD_Response *response =
        MHD_create_response_from_buffer(length, (void *)text, MHD_RESPMEM_MUST_COPY);
    if (!response)
        return MHD_NO;
    MHD_add_response_header(response, "Content-Type", "text/plain; version=0.0.4; charset=utf-8");
    enum MHD_Result result = MHD_queue_response(connection, code, response);
    MHD_destroy_response(response);
    return result;
}

static enum MHD_Result on_request(void *context, struct MHD_Connection *connection, const char *url,
                                  const char *method, const char *version, const char *upload,
                                  size_t *upload_bytes, void **state)
{
    static const char hint[] = "There is only GET /metrics.\n";
    struct http_server *http = context;
    (void)version, (void)upload, (void)upload_bytes, (void)state;
    if (strcmp(method, "GET") != 0 && strcmp(method, "HEAD") != 0)
        return reply(connection, MHD_HTTP_METHOD_NOT_ALLOWED, hint, strlen(hint));
    if (strcmp(url, "/metrics") != 0)
        return reply(connection, MHD_HTTP_NOT_FOUND, hint, strlen(hint));
    refresh(http);
    return reply(connection, MHD_HTTP_OK, http->text, http->length);
}

static void serve(struct task *task)
{
    struct http_server *http = CONTAINER_OF(task, struct http_server, timer);
    const union MHD_DaemonInfo *info;
    MHD_UNSIGNED_LONG_LONG wait_ms;
    info = MHD_get_daemon_info(http->daemon, MHD_DAEMON_INFO_CURRENT_CONNECTIONS);
    bool was_full = info->num_connections >= CONNECTIONS_MAX;
    MHD_run(http->daemon);
    /* A full server stops listening, and starts again only in the run after one has left. */
    if (was_full)
        MHD_run(http->daemon);
    if (MHD_get_timeout(http->daemon, &wait_ms) == MHD_YES)
        loop_schedule(&http->real->loop, task, monotonic_ns() + wait_ms * NS_PER_MS);
}

static void on_ready(struct ev_loop *ev, ev_io *watcher, int events)
{
    (void)ev, (void)events;
    serve(&CONTAINER_OF(watcher, struct http_server, ready)->timer);
}

int http_open(struct http_server *http, struct real_loop *real, const struct tcp_address *address,
              json_t *(*status)(struct http_server *http), struct error *error)
{
    int fd = tcp_listen(address);
    if (fd < 0)
        return error_set(error, fd, "cannot serve metrics on %s: %s; change metrics.listen",
                         address->text, strerror(-fd));
    struct MHD_Daemon *daemon =
        MHD_start_daemon(MHD_USE_EPOLL, 0, NULL, NULL, on_request, http, MHD_OPTION_LISTEN_SOCKET,
                         fd, MHD_OPTION_CONNECTION_LIMIT, CONNECTIONS_MAX,
                         MHD_OPTION_CONNECTION_TIMEOUT, PATIENCE_S, MHD_OPTION_END);
    if (!daemon)
        return error_set(error, -EIO, "cannot start the HTTP server for metrics");
    *http =
        (struct http_server){.address = *address, .real = real, .daemon = daemon, .status = status};
    task_init(&http->timer, serve);
    ev_io_init(&http->ready, on_ready,
               MHD_get_daemon_info(daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd, EV_READ);
    ev_io_start(real->ev, &http->ready);
    return 0;
}

void http_keep_socket(const struct http_server *http)
{
    if (http->daemon)
        inherited_keep("", http->address.text,
                       MHD_get_daemon_info(http->daemon, MHD_DAEMON_INFO_LISTEN_FD)->listen_fd);
}

void http_close(struct http_server *http)
{
    if (!http->daemon)
        return;
    task_cancel(&http->timer);
    ev_io_stop(http->real->ev, &http->ready);
    MHD_stop_daemon(http->daemon);
    free(http->text);
    *http = (struct http_server){0};
}
