#include "frontend/nbdkit/supervisor.h"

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
#include "frontend/nbdkit/hatch.h"

#define FIRST_SPARE_FD 6
#define IDLE_CHECK_NS (10 * NS_PER_S)
#define RESTART_PAUSE_NS (100 * NS_PER_MS)

static struct real_loop *real_of(const struct supervisor *supervisor)
{
    return supervisor->params.connections->params.real;
}

static const char *name_of(const struct supervisor *supervisor)
{
    return supervisor->params.connections->name;
}

static bool may_log(struct supervisor *supervisor)
{
    return log_limit_allows(&supervisor->channel.log_limit, monotonic_ns());
}

static struct hatch_name hatch_of(const struct supervisor *supervisor, pid_t pid)
{
    return (struct hatch_name){supervisor->params.hatch_directory, name_of(supervisor),
                               supervisor->params.tcp_mark, pid};
}

static void remove_hatch(const struct supervisor *supervisor)
{
    struct hatch_name name = hatch_of(supervisor, supervisor->child.pid);
    hatch_remove(&name);
}

static int spawn_nbdkit(const struct supervisor *supervisor, struct channel_ends ends, int hatch,
                        pid_t *pid)
{
    const char *certificates = supervisor->params.tls_certificates,
               *psk = supervisor->params.tls_psk;
    char *client = must_format("client=%s", name_of(supervisor));
    char *readable = must_format("may_read=%s", psk ?: "");
    int fds[FIRST_SPARE_FD] = {SPAWN_NOTHING,         SPAWN_NOTHING, ends.messages,
                               supervisor->socket.fd, ends.door,     hatch};
    /* Socket activation wants the child's own id, which only the child knows. */
    const char *arguments[20] = {"/bin/sh",
                                 "-c",
                                 "LISTEN_FDS=1 LISTEN_PID=$$ exec \"$@\"",
                                 "sh",
                                 supervisor->params.programs->nbdkit,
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
    *next++ = supervisor->params.programs->plugin;
    *next++ = client;
    *next++ = "door=4";
    *next++ = "hatch=5";
    *next = psk ? readable : NULL;
    int result = spawn_apart(arguments, fds, FIRST_SPARE_FD, pid);
    free(client);
    free(readable);
    return result;
}

static void open_hatch(struct supervisor *supervisor, int hatch, pid_t pid)
{
    struct hatch_name name = hatch_of(supervisor, pid);
    int result = hatch_listen(hatch, &name);
    if (result < 0 && may_log(supervisor))
        log_warning("client %s: cannot make a socket in %s: %s; a restart will end its connections",
                    name.client, name.directory, strerror(-result));
}

static int start_child(struct supervisor *supervisor, pid_t *pid)
{
    struct channel_ends ends;
    int result = channel_open(&supervisor->channel, supervisor->params.connections, &ends);
    if (result < 0)
        return result;
    channel_set_timeout(&supervisor->channel, supervisor->params.timeout_ns);
    int hatch = hatch_new();
    result = hatch < 0 ? hatch : spawn_nbdkit(supervisor, ends, hatch, pid);
    if (result == 0)
        open_hatch(supervisor, hatch, *pid);
    if (hatch >= 0)
        close(hatch);
    close(ends.door);
    close(ends.messages);
    if (result < 0)
        channel_close(&supervisor->channel);
    return result;
}

static void refuse_one(const struct supervisor *supervisor)
{
    struct pollfd waiting = {.fd = supervisor->socket.fd, .events = POLLIN};
    int fd = poll(&waiting, 1, 0) > 0 ? accept4(waiting.fd, NULL, NULL, SOCK_CLOEXEC) : -1;
    if (fd >= 0)
        close(fd);
}

static void pause_then_listen(struct supervisor *supervisor)
{
    loop_schedule(&real_of(supervisor)->loop, &supervisor->pause,
                  supervisor->started_ns + RESTART_PAUSE_NS);
}

/* Once libev has reaped the child, its id may belong to another process. */
static bool has_ended(const struct supervisor *supervisor)
{
    int status = supervisor->child.rstatus;
    return ev_is_pending(&supervisor->child) && (WIFEXITED(status) || WIFSIGNALED(status));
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

/* An idle nbdkit is stopped and checked again, so that it is not killed while it accepts. */
static void check_idle(struct task *task)
{
    struct supervisor *supervisor = CONTAINER_OF(task, struct supervisor, idle_check);
    supervisor->is_retiring = !supervisor->is_suspended && !has_ended(supervisor) &&
                              !has_connection(supervisor->child.pid) &&
                              kill(supervisor->child.pid, SIGSTOP) == 0;
    loop_schedule(&real_of(supervisor)->loop, task, monotonic_ns() + IDLE_CHECK_NS);
}

static void on_change_of_child(struct ev_loop *ev, ev_child *watcher, int events)
{
    struct supervisor *supervisor = CONTAINER_OF(watcher, struct supervisor, child);
    int status = watcher->rstatus;
    (void)events;
    if (WIFSTOPPED(status) && supervisor->is_retiring) {
        supervisor->is_retiring = !has_connection(watcher->pid);
        kill(watcher->pid, supervisor->is_retiring ? SIGKILL : SIGCONT);
    }
    if (!WIFEXITED(status) && !WIFSIGNALED(status))
        return;
    ev_child_stop(ev, watcher);
    remove_hatch(supervisor);
    task_cancel(&supervisor->idle_check);
    channel_close(&supervisor->channel);
    if (!supervisor->is_retiring && !supervisor->is_dismissed && may_log(supervisor))
        log_warning("client %s: its nbdkit ended with %s %d; the next connection starts another",
                    name_of(supervisor), WIFSIGNALED(status) ? "signal" : "status",
                    WIFSIGNALED(status) ? WTERMSIG(status) : WEXITSTATUS(status));
    /* One that cannot start would otherwise leave the guest waiting for ever. */
    if (WIFEXITED(status) && monotonic_ns() - supervisor->started_ns < NS_PER_S)
        refuse_one(supervisor);
    pause_then_listen(supervisor);
}

static void on_connection(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct supervisor *supervisor = CONTAINER_OF(watcher, struct supervisor, socket);
    pid_t pid;
    (void)events;
    ev_io_stop(ev, watcher);
    supervisor->started_ns = monotonic_ns();
    int result = start_child(supervisor, &pid);
    if (result < 0) {
        if (may_log(supervisor))
            log_error("client %s: cannot start nbdkit: %s", name_of(supervisor), strerror(-result));
        refuse_one(supervisor);
        pause_then_listen(supervisor);
        return;
    }
    ev_child_init(&supervisor->child, on_change_of_child, pid, 1);
    supervisor->is_retiring = supervisor->is_dismissed = false;
    loop_schedule(&real_of(supervisor)->loop, &supervisor->idle_check,
                  supervisor->started_ns + IDLE_CHECK_NS);
    ev_child_start(ev, &supervisor->child);
}

static void listen_again(struct task *task)
{
    struct supervisor *supervisor = CONTAINER_OF(task, struct supervisor, pause);
    if (!supervisor->is_suspended)
        ev_io_start(real_of(supervisor)->ev, &supervisor->socket);
}

void supervisor_open(struct supervisor *supervisor, const struct supervisor_params *params, int fd)
{
    *supervisor = (struct supervisor){.params = *params, .is_open = true};
    task_init(&supervisor->pause, listen_again);
    task_init(&supervisor->idle_check, check_idle);
    ev_io_init(&supervisor->socket, on_connection, fd, EV_READ);
    listen_again(&supervisor->pause);
}

pid_t supervisor_process_id(const struct supervisor *supervisor)
{
    return ev_is_active(&supervisor->child) ? supervisor->child.pid : 0;
}

void supervisor_set_timeout(struct supervisor *supervisor, uint64_t timeout_ns)
{
    supervisor->params.timeout_ns = timeout_ns;
    channel_set_timeout(&supervisor->channel, timeout_ns);
}

void supervisor_set_suspended(struct supervisor *supervisor, bool is_suspended)
{
    if (!supervisor->is_open)
        return;
    bool is_running = ev_is_active(&supervisor->child);
    supervisor->is_suspended = is_suspended;
    channel_set_suspended(&supervisor->channel, is_suspended);
    if (is_suspended)
        ev_io_stop(real_of(supervisor)->ev, &supervisor->socket);
    else if (!is_running)
        pause_then_listen(supervisor);
    /* The next process would not know that check_idle has stopped it. */
    if (is_running && supervisor->is_retiring && !has_ended(supervisor)) {
        supervisor->is_retiring = false;
        kill(supervisor->child.pid, SIGCONT);
    }
}

/* on_change_of_child cleans up and listens again. */
void supervisor_disconnect(struct supervisor *supervisor)
{
    if (supervisor->is_open && ev_is_active(&supervisor->child) && !has_ended(supervisor))
        supervisor->is_dismissed = kill(supervisor->child.pid, SIGKILL) == 0;
}

/* SIGKILL, since on a gentler signal nbdkit fails requests that the guest would else send again. */
void supervisor_close(struct supervisor *supervisor)
{
    if (!supervisor->is_open)
        return;
    if (ev_is_active(&supervisor->child) && !has_ended(supervisor)) {
        kill(supervisor->child.pid, SIGKILL);
        waitpid(supervisor->child.pid, NULL, 0);
    }
    if (ev_is_active(&supervisor->child))
        remove_hatch(supervisor);
    ev_child_stop(real_of(supervisor)->ev, &supervisor->child);
    ev_io_stop(real_of(supervisor)->ev, &supervisor->socket);
    task_cancel(&supervisor->pause);
    task_cancel(&supervisor->idle_check);
    close(supervisor->socket.fd);
    channel_close(&supervisor->channel);
    *supervisor = (struct supervisor){0};
}
