#include "frontend/nbdkit.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/child.h"
#include "common/log.h"
#include "common/memory.h"
#include "common/unix_socket.h"

#define FIRST_SPARE_FD 5
#define IDLE_CHECK_NS (10 * NS_PER_S)
#define RESTART_PAUSE_NS (100 * NS_PER_MS)

static struct real_loop *real_of(const struct nbdkit *nbdkit)
{
    return nbdkit->rings->listener.real;
}

static const char *name_of(const struct nbdkit *nbdkit)
{
    return nbdkit->rings->name;
}

static bool may_log(struct nbdkit *nbdkit)
{
    return log_limit_allows(&nbdkit->tether.log_limit, monotonic_ns());
}

static int spawn_nbdkit(const struct nbdkit *nbdkit, struct tether_ends ends, pid_t *pid)
{
    const char *certificates = nbdkit->tls_certificates, *psk = nbdkit->tls_psk;
    char *client = must_format("client=%s", name_of(nbdkit));
    char *readable = must_format("may_read=%s", psk ?: "");
    int fds[FIRST_SPARE_FD] = {SPAWN_NOTHING, SPAWN_NOTHING, ends.messages, nbdkit->socket.fd,
                               ends.door};
    /* Socket activation wants the child's own id, which only the child knows. */
    const char *arguments[16] = {"/bin/sh",
                                 "-c",
                                 "LISTEN_FDS=1 LISTEN_PID=$$ exec \"$@\"",
                                 "sh",
                                 nbdkit->programs->nbdkit,
                                 "--foreground",
                                 "--log=stderr"};
    const char **next = arguments;
    while (*next)
        next++;
    *next++ = certificates || psk ? "--tls=require" : "--tls=off";
    if (certificates)
        *next++ = "--tls-verify-peer";
    if (certificates || psk) {
        *next++ = psk ? "--tls-psk" : "--tls-certificates";
        *next++ = psk ?: certificates;
    }
    *next++ = nbdkit->programs->plugin;
    *next++ = client;
    *next++ = "door=4";
    *next = psk ? readable : NULL;
    int result = spawn_apart(arguments, fds, FIRST_SPARE_FD, pid);
    free(client);
    free(readable);
    return result;
}

static int start_child(struct nbdkit *nbdkit, pid_t *pid)
{
    struct tether_ends ends;
    int result = tether_open(&nbdkit->tether, nbdkit->rings, &ends);
    if (result < 0)
        return result;
    result = spawn_nbdkit(nbdkit, ends, pid);
    close(ends.door);
    close(ends.messages);
    if (result < 0)
        tether_close(&nbdkit->tether);
    return result;
}

static void refuse_one(const struct nbdkit *nbdkit)
{
    struct pollfd waiting = {.fd = nbdkit->socket.fd, .events = POLLIN};
    int fd = poll(&waiting, 1, 0) > 0 ? accept4(waiting.fd, NULL, NULL, SOCK_CLOEXEC) : -1;
    if (fd >= 0)
        close(fd);
}

static void pause_then_listen(struct nbdkit *nbdkit)
{
    loop_schedule(&real_of(nbdkit)->loop, &nbdkit->pause, nbdkit->started_ns + RESTART_PAUSE_NS);
}

/* libev has reaped it then, and its id may be another process's. */
static bool has_ended(const struct nbdkit *nbdkit)
{
    int status = nbdkit->child.rstatus;
    return ev_is_pending(&nbdkit->child) && (WIFEXITED(status) || WIFSIGNALED(status));
}

static bool has_connection(pid_t pid)
{
    char *path = must_format("/proc/%d/fd", pid);
    DIR *directory = opendir(path);
    bool has = !directory;
    struct stat status;
    for (const struct dirent *entry; !has && (entry = readdir(directory));)
        has = strtol(entry->d_name, NULL, 10) >= FIRST_SPARE_FD &&
              fstatat(dirfd(directory), entry->d_name, &status, 0) == 0 && S_ISSOCK(status.st_mode);
    if (directory)
        closedir(directory);
    free(path);
    return has;
}

/* It is stopped for a second look, so that it cannot be accepting a connection as it ends. */
static void check_idle(struct task *task)
{
    struct nbdkit *nbdkit = CONTAINER_OF(task, struct nbdkit, idle_check);
    nbdkit->is_retiring = !has_ended(nbdkit) && !has_connection(nbdkit->child.pid) &&
                          kill(nbdkit->child.pid, SIGSTOP) == 0;
    loop_schedule(&real_of(nbdkit)->loop, task, monotonic_ns() + IDLE_CHECK_NS);
}

static void on_change_of_child(struct ev_loop *ev, ev_child *watcher, int events)
{
    struct nbdkit *nbdkit = CONTAINER_OF(watcher, struct nbdkit, child);
    int status = watcher->rstatus;
    (void)events;
    if (WIFSTOPPED(status) && nbdkit->is_retiring) {
        nbdkit->is_retiring = !has_connection(watcher->pid);
        kill(watcher->pid, nbdkit->is_retiring ? SIGKILL : SIGCONT);
    }
    if (!WIFEXITED(status) && !WIFSIGNALED(status))
        return;
    ev_child_stop(ev, watcher);
    task_cancel(&nbdkit->idle_check);
    tether_close(&nbdkit->tether);
    if (!nbdkit->is_retiring && !nbdkit->is_dismissed && may_log(nbdkit))
        log_warning("client %s: its nbdkit ended with %s %d; the next connection starts another",
                    name_of(nbdkit), WIFSIGNALED(status) ? "signal" : "status",
                    WIFSIGNALED(status) ? WTERMSIG(status) : WEXITSTATUS(status));
    /* One that cannot start would otherwise leave the guest waiting for ever. */
    if (WIFEXITED(status) && monotonic_ns() - nbdkit->started_ns < NS_PER_S)
        refuse_one(nbdkit);
    pause_then_listen(nbdkit);
}

static void on_connection(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct nbdkit *nbdkit = CONTAINER_OF(watcher, struct nbdkit, socket);
    pid_t pid;
    (void)events;
    ev_io_stop(ev, watcher);
    nbdkit->started_ns = monotonic_ns();
    int result = start_child(nbdkit, &pid);
    if (result < 0) {
        if (may_log(nbdkit))
            log_error("client %s: cannot start nbdkit: %s", name_of(nbdkit), strerror(-result));
        refuse_one(nbdkit);
        pause_then_listen(nbdkit);
        return;
    }
    ev_child_init(&nbdkit->child, on_change_of_child, pid, 1);
    nbdkit->is_retiring = nbdkit->is_dismissed = false;
    loop_schedule(&real_of(nbdkit)->loop, &nbdkit->idle_check, nbdkit->started_ns + IDLE_CHECK_NS);
    ev_child_start(ev, &nbdkit->child);
}

static void listen_again(struct task *task)
{
    struct nbdkit *nbdkit = CONTAINER_OF(task, struct nbdkit, pause);
    ev_io_start(real_of(nbdkit)->ev, &nbdkit->socket);
}

static int listen_on(struct nbdkit *nbdkit, int fd, const char *place, struct error *error)
{
    if (fd < 0)
        return error_set(error, fd, "cannot listen on %s: %s", place, strerror(-fd));
    nbdkit->is_open = true;
    task_init(&nbdkit->pause, listen_again);
    task_init(&nbdkit->idle_check, check_idle);
    ev_io_init(&nbdkit->socket, on_connection, fd, EV_READ);
    listen_again(&nbdkit->pause);
    return 0;
}

int nbdkit_open_unix(struct nbdkit *nbdkit, const char *path, struct error *error)
{
    int result = listen_on(nbdkit, socket_listen(path), path, error);
    nbdkit->path = result == 0 ? must_strdup(path) : NULL;
    return result;
}

int nbdkit_open_tcp(struct nbdkit *nbdkit, const struct tcp_address *address, struct error *error)
{
    return listen_on(nbdkit, tcp_listen(address), address->text, error);
}

int nbdkit_set_access(const struct nbdkit *nbdkit, const struct socket_access *access,
                      struct error *error)
{
    uid_t owner = access->owner == (uid_t)-1 ? geteuid() : access->owner;
    gid_t group = access->group == (gid_t)-1 ? getegid() : access->group;
    if (chown(nbdkit->path, owner, group) < 0 || chmod(nbdkit->path, access->mode) < 0)
        return error_set(error, -errno, "cannot set the owner and mode of %s: %s", nbdkit->path,
                         strerror(errno));
    return 0;
}

/* The child's watcher does the rest. */
void nbdkit_disconnect(struct nbdkit *nbdkit)
{
    if (nbdkit->is_open && ev_is_active(&nbdkit->child) && !has_ended(nbdkit))
        nbdkit->is_dismissed = kill(nbdkit->child.pid, SIGKILL) == 0;
}

/* SIGKILL, since on a gentler signal nbdkit fails requests that the guest would else send again. */
void nbdkit_close(struct nbdkit *nbdkit)
{
    if (!nbdkit->is_open)
        return;
    if (nbdkit->path)
        unlink(nbdkit->path);
    if (ev_is_active(&nbdkit->child) && !has_ended(nbdkit)) {
        kill(nbdkit->child.pid, SIGKILL);
        waitpid(nbdkit->child.pid, NULL, 0);
    }
    ev_child_stop(real_of(nbdkit)->ev, &nbdkit->child);
    ev_io_stop(real_of(nbdkit)->ev, &nbdkit->socket);
    task_cancel(&nbdkit->pause);
    task_cancel(&nbdkit->idle_check);
    close(nbdkit->socket.fd);
    tether_close(&nbdkit->tether);
    free(nbdkit->path);
    *nbdkit = (struct nbdkit){0};
}
