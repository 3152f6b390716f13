#include "control/server.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/inherited.h"
#include "common/json.h"
#include "common/memory.h"

#define BACKLOG_BYTES_MAX (16 * MIB)

static void free_call(struct call *call)
{
    struct ev_loop *ev = call->server->listener.real->ev;
    ev_io_stop(ev, &call->reader);
    ev_io_stop(ev, &call->writer);
    list_remove(&call->link);
    free(call->output);
    free(call);
}

static void hang_up(struct call *call)
{
    int fd = call->reader.fd;
    struct control_server *server = call->server;
    bool was_open = call->is_open;
    free_call(call);
    close(fd);
    if (was_open)
        server->on_request(server);
}

static bool send_some(struct call *call)
{
    ssize_t sent = send(call->writer.fd, call->output + call->output_sent,
                        call->output_length - call->output_sent, MSG_NOSIGNAL);
    if (sent < 0)
        return errno == EAGAIN || errno == EINTR;
    call->output_sent += (size_t)sent;
    if (call->output_sent == call->output_length)
        call->output_sent = call->output_length = 0;
    return true;
}

static void on_writable(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct call *call = CONTAINER_OF(watcher, struct call, writer);
    (void)events;
    if (!send_some(call) || (call->output_length == 0 && call->is_answered)) {
        hang_up(call);
    } else if (call->output_length == 0) {
        ev_io_stop(ev, watcher);
        if (call->awaits_room)
            call->server->on_request(call->server);
    }
}

static void queue_line(struct call *call, json_t *message)
{
    char *text = json_dumps(message, JSON_COMPACT | JSON_REAL_PRECISION(JSON_DIGITS));
    size_t length = text ? strlen(text) : 0;
    call->output = must_realloc(call->output, call->output_length + length + 1, 1);
    memcpy(call->output + call->output_length, text ?: "", length);
    call->output_length += length;
    call->output[call->output_length++] = '\n';
    free(text);
    json_decref(message);
    ev_io_start(call->server->listener.real->ev, &call->writer);
}

bool call_send(struct call *call, const char *kind, json_t *value)
{
    bool has_room = call->output_length < BACKLOG_BYTES_MAX;
    if (has_room)
        queue_line(call, json_pack("{s:o}", kind, value));
    else
        json_decref(value);
    return has_room;
}

void call_finish(struct call *call, json_t *result, const char *error)
{
    call->is_open = false;
    call->is_answered = true;
    queue_line(call, json_pack("{s:o*, s:o*}", "result", result || error ? result : json_object(),
                               "error", error ? json_text(error) : NULL));
}

static void take_request(struct call *call)
{
    struct error error;
    const char *end = memchr(call->input, '\n', call->input_length);
    if (!end && call->input_length < sizeof(call->input))
        return;
    if (!end) {
        call_finish(call, NULL, "the request is too long");
    } else if (control_parse(call->input, (size_t)(end - call->input), &call->request, &error) <
               0) {
        call_finish(call, NULL, error.text);
    } else {
        call->is_open = true;
        call->has_said_more = end + 1 < call->input + call->input_length;
        call->server->on_request(call->server);
    }
}

static void on_readable(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct call *call = CONTAINER_OF(watcher, struct call, reader);
    bool has_asked = call->is_open || call->is_answered;
    (void)ev, (void)events;
    if (has_asked)
        call->input_length = 0;
    ssize_t count = recv(watcher->fd, call->input + call->input_length,
                         sizeof(call->input) - call->input_length, 0);
    if (count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR)) {
        hang_up(call);
    } else if (count > 0 && !has_asked) {
        call->input_length += (size_t)count;
        take_request(call);
    } else if (count > 0 && call->is_open && !call->has_said_more) {
        call->has_said_more = true;
        call->server->on_request(call->server);
    }
}

static struct call *add_call(struct control_server *server, int fd)
{
    struct call *call = must_calloc(1, sizeof(*call));
    call->server = server;
    list_append(&call->server->calls, &call->link);
    ev_io_init(&call->reader, on_readable, fd, EV_READ);
    ev_io_init(&call->writer, on_writable, fd, EV_WRITE);
    ev_io_start(server->listener.real->ev, &call->reader);
    return call;
}

static void accepted(struct listener *listener, int fd)
{
    add_call(CONTAINER_OF(listener, struct control_server, listener), fd);
}

int control_open(struct control_server *server, struct real_loop *real, const char *path,
                 void (*on_request)(struct control_server *server), struct error *error)
{
    server->on_request = on_request;
    list_init(&server->calls);
    return listener_open(&server->listener, real, path, accepted, error);
}

void control_close(struct control_server *server)
{
    if (!server->listener.path)
        return;
    listener_close(&server->listener);
    LIST_FOR_EACH_SAFE (node, &server->calls) {
        if (call_of(node)->output_length)
            send_some(call_of(node));
        free_call(call_of(node));
    }
}

static json_t *hand_over_call(const struct call *call)
{
    char *name = must_format("call %d", call->reader.fd);
    char *input = call->is_open ? control_format(&call->request)
                                : must_format("%.*s", (int)call->input_length, call->input);
    json_t *state = json_pack("{s:s, s:o, s:I}", "socket", name, "input", json_bytes(input), "mark",
                              (json_int_t)call->mark);
    inherited_keep("", name, call->reader.fd);
    free(input);
    free(name);
    return state;
}

json_t *control_hand_over(struct control_server *server)
{
    json_t *calls = json_array();
    inherited_keep("", server->listener.path, server->listener.watcher.fd);
    LIST_FOR_EACH (node, &server->calls) {
        if (call_of(node)->output_length)
            send_some(call_of(node));
        if (!call_of(node)->is_answered)
            json_array_append_new(calls, hand_over_call(call_of(node)));
    }
    return calls;
}

void control_take_over(struct control_server *server, const json_t *calls)
{
    for (size_t i = 0; i < json_array_size(calls); i++) {
        const json_t *state = json_array_get(calls, i);
        int fd = inherited_take(json_text_at(state, "socket"));
        if (fd < 0)
            continue;
        struct call *call = add_call(server, fd);
        char *input = json_bytes_at(state, "input");
        call->input_length = min_u64(strlen(input), sizeof(call->input));
        memcpy(call->input, input, call->input_length);
        free(input);
        call->mark = json_count_at(state, "mark");
        take_request(call);
    }
    listener_resume(&server->listener);
}

struct call *control_find_call(const struct control_server *server, enum control_verb verb,
                               uint64_t mark)
{
    LIST_FOR_EACH (node, &server->calls) {
        struct call *call = call_of(node);
        if (call->is_open && call->request.verb == verb && call->mark == mark)
            return call;
    }
    return NULL;
}
