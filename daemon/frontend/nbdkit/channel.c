#include "frontend/nbdkit/channel.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/unix_socket.h"
#include "frontend/nbdkit/peer.h"

static void on_knock(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct channel *channel = CONTAINER_OF(watcher, struct channel, door);
    char byte;
    int pair[2];
    (void)events;
    ssize_t count = recv(watcher->fd, &byte, 1, 0);
    if (count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR))
        ev_io_stop(ev, watcher);
    if (count <= 0)
        return;
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair) < 0) {
        send(watcher->fd, "", 1, MSG_NOSIGNAL);
        return;
    }
    socket_send_with_fd(watcher->fd, "", 1, pair[1]);
    close(pair[1]);
    fcntl(pair[0], F_SETFL, O_NONBLOCK);
    peer_adopt(channel->connections, pair[0]);
}

static void log_message(struct channel *channel)
{
    if (channel->line_length && log_limit_allows(&channel->log_limit, monotonic_ns()))
        log_warning("client %s: %.*s", channel->connections->name, (int)channel->line_length,
                    channel->line);
    channel->line_length = 0;
}

static void on_messages(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct channel *channel = CONTAINER_OF(watcher, struct channel, messages);
    char text[4096];
    (void)events;
    ssize_t count = read(watcher->fd, text, sizeof(text));
    if (count == 0)
        ev_io_stop(ev, watcher);
    for (ssize_t i = 0; i < count; i++)
        if (text[i] == '\n')
            log_message(channel);
        else if (channel->line_length < sizeof(channel->line))
            channel->line[channel->line_length++] = text[i];
}

static void watch(const struct channel *channel, ev_io *watcher,
                  void (*on_input)(struct ev_loop *, ev_io *, int), int fd)
{
    fcntl(fd, F_SETFL, O_NONBLOCK);
    ev_io_init(watcher, on_input, fd, EV_READ);
    ev_io_start(channel->connections->params.real->ev, watcher);
}

int channel_open(struct channel *channel, struct connections *connections, struct channel_ends *far)
{
    int door[2], messages[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, door) < 0)
        return -errno;
    if (pipe2(messages, O_CLOEXEC) < 0) {
        int result = -errno;
        close(door[0]);
        close(door[1]);
        return result;
    }
    channel->connections = connections;
    watch(channel, &channel->door, on_knock, door[0]);
    watch(channel, &channel->messages, on_messages, messages[0]);
    *far = (struct channel_ends){door[1], messages[1]};
    return 0;
}

void channel_close(struct channel *channel)
{
    if (!channel->connections)
        return;
    struct ev_loop *ev = channel->connections->params.real->ev;
    /* Its last words may say why it ended. */
    on_messages(ev, &channel->messages, EV_READ);
    log_message(channel);
    ev_io_stop(ev, &channel->door);
    ev_io_stop(ev, &channel->messages);
    close(channel->door.fd);
    close(channel->messages.fd);
    channel->connections = NULL;
}
