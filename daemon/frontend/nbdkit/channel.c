#include "frontend/nbdkit/channel.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/unix_socket.h"
#include "frontend/nbdkit/peer.h"

static void answer_knock(struct channel *channel)
{
    int pair[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair) < 0) {
        send(channel->door.fd, "", 1, MSG_NOSIGNAL);
        return;
    }
    socket_send_with_fd(channel->door.fd, "", 1, pair[1]);
    close(pair[1]);
    fcntl(pair[0], F_SETFL, O_NONBLOCK);
    peer_adopt(channel->connections, pair[0], channel->on_notice != NULL);
}

/* An orphan's packets carry its credentials, which leave no room for a descriptor to come in. */
static void on_door(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct channel *channel = CONTAINER_OF(watcher, struct channel, door);
    struct door_notice notice;
    struct ucred sender = {0};
    union {
        struct cmsghdr header;
        char bytes[CMSG_SPACE(sizeof(sender))];
    } space = {0};
    struct msghdr packet = {.msg_iov = &(struct iovec){&notice, sizeof(notice)},
                            .msg_iovlen = 1,
                            .msg_control = &space,
                            .msg_controllen = channel->on_notice ? sizeof(space) : 0};
    (void)events;
    ssize_t count = recvmsg(watcher->fd, &packet, MSG_CMSG_CLOEXEC);
    if (space.header.cmsg_type == SCM_CREDENTIALS)
        memcpy(&sender, CMSG_DATA(&space.header), sizeof(sender));
    if (count == 1) {
        answer_knock(channel);
    } else if (count == sizeof(notice) && channel->on_notice) {
        channel->on_notice(channel, notice, sender.pid);
    } else if (count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR)) {
        ev_io_stop(ev, watcher);
        if (channel->on_hang_up)
            channel->on_hang_up(channel);
    }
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
    watch(channel, &channel->door, on_door, door[0]);
    watch(channel, &channel->messages, on_messages, messages[0]);
    *far = (struct channel_ends){door[1], messages[1]};
    return 0;
}

int channel_adopt(struct channel *channel, struct connections *connections, int door)
{
    static const struct door_notice welcome = {DOOR_WELCOME, DOOR_VERSION};
    int messages[2];
    if (setsockopt(door, SOL_SOCKET, SO_PASSCRED, &(int){1}, sizeof(int)) < 0 ||
        pipe2(messages, O_CLOEXEC) < 0)
        return -errno;
    socket_send_with_fd(door, &welcome, sizeof(welcome), messages[1]);
    close(messages[1]);
    channel->connections = connections;
    watch(channel, &channel->door, on_door, door);
    watch(channel, &channel->messages, on_messages, messages[0]);
    return 0;
}

void channel_set_timeout(const struct channel *channel, uint64_t timeout_ns)
{
    struct door_notice notice = {DOOR_TIMEOUT, (uint32_t)(timeout_ns / NS_PER_MS)};
    if (channel->connections)
        send(channel->door.fd, &notice, sizeof(notice), MSG_NOSIGNAL);
}

void channel_set_suspended(struct channel *channel, bool is_suspended)
{
    if (channel->connections)
        (is_suspended ? ev_io_stop : ev_io_start)(channel->connections->params.real->ev,
                                                  &channel->door);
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
