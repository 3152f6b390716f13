#include "volumes/connection.h"

#include <errno.h>
#include <microhttpd.h>
#include <pthread.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/log.h"
#include "volumes/driver.h"

#define BODY_MAX 65536U
#define IDLE_S 10U
#define EARLY_ANSWER_S 3
#define CONTENT_TYPE "application/vnd.docker.plugins.v1+json"

struct connection {
    struct volume_call call;
    char body[BODY_MAX];
    size_t body_bytes; /* all that came, even if that is more than was kept */
    driver_method *method;
    pthread_t worker;
    int result;
    bool is_working, is_closed;
};

static enum MHD_Result reply(struct MHD_Connection *http, unsigned status, const json_t *answer)
{
    char *text = json_dumps(answer, JSON_COMPACT);
    if (!text)
        out_of_memory();
    struct MHD_Response *response =
        MHD_create_response_from_buffer(strlen(text), text, MHD_RESPMEM_MUST_FREE);
    MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, CONTENT_TYPE);
    MHD_add_response_header(response, MHD_HTTP_HEADER_CONNECTION, "close");
    enum MHD_Result result = MHD_queue_response(http, status, response);
    MHD_destroy_response(response);
    return result;
}

/* Podman looks for "Err" only if the status is not 200. */
static enum MHD_Result reply_plainly(struct MHD_Connection *http, unsigned status,
                                     const char *error)
{
    char *text = must_strdup(error);
    mask_controls(text);
    json_t *answer = json_pack("{s:o}", "Err", json_text(text));
    enum MHD_Result result = reply(http, status, answer);
    json_decref(answer);
    free(text);
    return result;
}

static void *work(void *context)
{
    struct connection *connection = context;
    connection->result = connection->method(&connection->call);
    return NULL;
}

/* False if the work goes on, and success may be answered already. */
static bool await_worker(struct connection *connection)
{
    struct timespec until;
    clock_gettime(CLOCK_REALTIME, &until);
    for (until.tv_sec += EARLY_ANSWER_S;
         pthread_timedjoin_np(connection->worker, NULL, &until) == ETIMEDOUT; until.tv_sec++)
        if (call_settle_offer(&connection->call, EARLY_TAKEN))
            return false;
    return true;
}

static enum MHD_Result perform(struct connection *connection, struct MHD_Connection *http)
{
    if (pthread_create(&connection->worker, NULL, work, connection) != 0)
        return reply_plainly(http, MHD_HTTP_INTERNAL_SERVER_ERROR, "cannot start a thread");
    connection->is_working = !await_worker(connection);
    if (connection->is_working)
        return reply_plainly(http, MHD_HTTP_OK, "");
    if (connection->result < 0)
        return reply_plainly(http, MHD_HTTP_INTERNAL_SERVER_ERROR, connection->call.error.text);
    json_put_text(connection->call.answer, "Err", "");
    return reply(http, MHD_HTTP_OK, connection->call.answer);
}

/* A call that has no arguments may come with no body, or with "null". */
static bool parse_body(struct connection *connection)
{
    json_error_t fault;
    struct volume_call *call = &connection->call;
    if (connection->body_bytes == 0)
        return true;
    call->request = json_loadb(connection->body, connection->body_bytes,
                               JSON_DECODE_ANY | JSON_REJECT_DUPLICATES, &fault);
    error_set(&call->error, 0, "the request is not a JSON object: %s",
              call->request ? "it is another kind of value" : fault.text);
    return json_is_object(call->request) || json_is_null(call->request);
}

static enum MHD_Result answer(struct connection *connection, struct MHD_Connection *http,
                              const char *path, const char *verb)
{
    connection->method = driver_find(path);
    if (!connection->method)
        return reply_plainly(http, MHD_HTTP_NOT_FOUND, "a volume plugin has no such call");
    if (strcmp(verb, MHD_HTTP_METHOD_POST) != 0)
        return reply_plainly(http, MHD_HTTP_METHOD_NOT_ALLOWED, "every call is a POST");
    if (connection->body_bytes > BODY_MAX)
        return reply_plainly(http, MHD_HTTP_BAD_REQUEST, "the request is larger than 64 KiB");
    if (!parse_body(connection))
        return reply_plainly(http, MHD_HTTP_BAD_REQUEST, connection->call.error.text);
    return perform(connection, http);
}

/* It is called for the headers, for each part of the body, and once more at the end. */
static enum MHD_Result on_request(void *context, struct MHD_Connection *http, const char *path,
                                  const char *verb, const char *version, const char *part,
                                  size_t *part_bytes, void **mark)
{
    struct connection *connection = context;
    (void)version;
    if (*mark && *part_bytes == 0)
        return answer(connection, http, path, verb);
    *mark = connection;
    if (*part_bytes && connection->body_bytes + *part_bytes <= BODY_MAX)
        memcpy(connection->body + connection->body_bytes, part, *part_bytes);
    connection->body_bytes += *part_bytes;
    *part_bytes = 0;
    return MHD_YES;
}

static void on_change(void *context, struct MHD_Connection *http, void **mark,
                      enum MHD_ConnectionNotificationCode change)
{
    struct connection *connection = context;
    (void)http;
    (void)mark;
    connection->is_closed = change == MHD_CONNECTION_NOTIFY_CLOSED;
}

static void converse(struct connection *connection)
{
    struct sockaddr peer = {.sa_family = AF_UNIX};
    struct MHD_Daemon *server =
        MHD_start_daemon(MHD_USE_NO_LISTEN_SOCKET, 0, NULL, NULL, on_request, connection,
                         MHD_OPTION_CONNECTION_TIMEOUT, IDLE_S, MHD_OPTION_NOTIFY_CONNECTION,
                         on_change, connection, MHD_OPTION_END);
    if (!server) {
        log_error("cannot start the HTTP server for volumes");
        return;
    }
    if (MHD_add_connection(server, connection->call.socket, &peer, sizeof(peer)) == MHD_YES)
        while (!connection->is_closed && MHD_run_wait(server, -1) == MHD_YES)
            continue;
    MHD_stop_daemon(server);
}

void connection_serve(const struct volume_plugin *plugin, int socket)
{
    struct connection *connection = must_calloc(1, sizeof(*connection));
    struct volume_call *call = &connection->call;
    call->plugin = plugin;
    call->socket = socket;
    call->answer = json_object();
    converse(connection);
    if (connection->is_working && pthread_join(connection->worker, NULL) == 0 &&
        connection->result < 0)
        log_error("volume %s: %s", json_text_at(call->request, "Name"), call->error.text);
    json_decref(call->request);
    json_decref(call->answer);
    free(connection);
}
