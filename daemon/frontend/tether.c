#include "frontend/tether.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/unix_socket.h"

static void on_knock(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct tether *tether = CONTAINER_OF(watcher, struct tether, door);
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
    rings_adopt(tether->rings, pair[0]);
}

static void log_message(struct tether *tether)
{
    if (tether->line_length && log_limit_allows(&tether->log_limit, monotonic_ns()))
        log_warning("client %s: %.*s", tether->rings->name, (int)tether->line_length, tether->line);
    tether->line_length = 0;
}

static void on_messages(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct tether *tether = CONTAINER_OF(watcher, struct tether, messages);
    char text[4096];
    (void)events;
    ssize_t count = read(watcher->fd, text, sizeof(text));
    if (count == 0)
        ev_io_stop(ev, watcher);
    for (ssize_t i = 0; i < count; i++)
        if (text[i] == '\n')
            log_message(tether);
        else if (tether->line_length < sizeof(tether->line))
            tether->line[tether->line_length++] = text[i];
}

static void watch(const struct tether *tether, ev_io *watcher,
                  void (*on_input)(struct ev_loop *, ev_io *, int), int fd)
{
    fcntl(fd, F_SETFL, O_NONBLOCK);
    ev_io_init(watcher, on_input, fd, EV_READ);
    ev_io_start(tether->rings->listener.real->ev, watcher);
}

int tether_open(struct tether *tether, struct rings *rings, struct tether_ends *far)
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
    tether->rings = rings;
    watch(tether, &tether->door, on_knock, door[0]);
    watch(tether, &tether->messages, on_messages, messages[0]);
    *far = (struct tether_ends){door[1], messages[1]};
    return 0;
}

void tether_close(struct tether *tether)
{
    if (!tether->rings)
        return;
    struct ev_loop *ev = tether->rings->listener.real->ev;
    /* Its last words may say why it ended. */
    on_messages(ev, &tether->messages, EV_READ);
    log_message(tether);
    ev_io_stop(ev, &tether->door);
    ev_io_stop(ev, &tether->messages);
    close(tether->door.fd);
    close(tether->messages.fd);
    tether->rings = NULL;
}
