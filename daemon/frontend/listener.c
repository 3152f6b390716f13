#include "frontend/listener.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/inherited.h"
#include "common/log.h"
#include "common/memory.h"
#include "common/unix_socket.h"

static void on_connection(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct listener *listener = CONTAINER_OF(watcher, struct listener, watcher);
    (void)events;
    int fd = accept4(watcher->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd >= 0) {
        listener->accepted(listener, fd);
    } else if (errno != EAGAIN && errno != EINTR && errno != ECONNABORTED) {
        /* The connection stays queued, and would wake the loop again at once. */
        log_error("cannot accept a connection on %s: %s", listener->path, strerror(errno));
        ev_io_stop(ev, watcher);
        loop_schedule(&listener->real->loop, &listener->pause, monotonic_ns() + NS_PER_S);
    }
}

static void resume(struct task *task)
{
    struct listener *listener = CONTAINER_OF(task, struct listener, pause);
    ev_io_start(listener->real->ev, &listener->watcher);
}

int listener_open(struct listener *listener, struct real_loop *real, const char *path,
                  void (*accepted)(struct listener *listener, int fd), struct error *error)
{
    int fd = inherited_listen(path);
    if (fd < 0)
        return error_set(error, fd, "cannot listen on %s: %s", path, strerror(-fd));
    fcntl(fd, F_SETFL, O_NONBLOCK);
    *listener = (struct listener){.real = real, .path = must_strdup(path), .accepted = accepted};
    task_init(&listener->pause, resume);
    ev_io_init(&listener->watcher, on_connection, fd, EV_READ);
    ev_io_start(real->ev, &listener->watcher);
    return 0;
}

void listener_pause(struct listener *listener)
{
    task_cancel(&listener->pause);
    ev_io_stop(listener->real->ev, &listener->watcher);
}

void listener_resume(struct listener *listener)
{
    resume(&listener->pause);
}

void listener_close(struct listener *listener)
{
    if (!listener->path)
        return;
    task_cancel(&listener->pause);
    ev_io_stop(listener->real->ev, &listener->watcher);
    unlink(listener->path);
    close(listener->watcher.fd);
    free(listener->path);
    listener->path = NULL;
}
