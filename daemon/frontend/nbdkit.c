#include "frontend/nbdkit.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/log.h"
#include "common/memory.h"
#include "common/unix_socket.h"

#define PLUGIN_FILE "nbdkit-nbdcache-plugin.so"
#define LISTEN_FD 3
#define LIFELINE_FD 4
#define FIRST_SPARE_FD 5
#define IDLE_CHECK_NS (10 * NS_PER_S)
#define RESTART_PAUSE_NS (100 * NS_PER_MS)

/* Debian keeps nbdkit in sbin, which is not on an ordinary user's PATH. */
static char *find_program(void)
{
    char *directories = must_format("%s:/usr/sbin:/usr/local/sbin", getenv("PATH") ?: "/usr/bin");
    char *found = NULL, *rest = directories;
    for (const char *directory; !found && (directory = strsep(&rest, ":"));) {
        found = must_format("%s/nbdkit", directory);
        if (directory[0] != '/' || access(found, X_OK) < 0) {
            free(found);
            found = NULL;
        }
    }
    free(directories);
    return found;
}

/* In a build tree, the plugin beside the daemon; otherwise the installed one. */
static char *find_plugin(void)
{
    char self[PATH_MAX] = "";
    if (readlink("/proc/self/exe", self, sizeof(self) - 1) > 0) {
        char *path = must_format("%s/../plugin/" PLUGIN_FILE, dirname(self));
        char *resolved = realpath(path, NULL);
        free(path);
        if (resolved)
            return resolved;
    }
    return realpath(NBDCACHE_PLUGIN_DIR "/" PLUGIN_FILE, NULL);
}

int nbdkit_setup_init(struct nbdkit_setup *setup, const char *run_dir, struct error *error)
{
    *setup = (struct nbdkit_setup){find_program(), find_plugin(), run_dir, {-1, -1}};
    if (!setup->program)
        return error_set(error, -ENOENT, "nbdkit is not on the PATH; install it");
    if (!setup->plugin)
        return error_set(error, -ENOENT,
                         PLUGIN_FILE " is not in " NBDCACHE_PLUGIN_DIR "; install nbdcache again");
    if (pipe2(setup->lifeline, O_CLOEXEC) < 0)
        return error_set(error, -errno, "cannot make a pipe: %s", strerror(errno));
    return 0;
}

void nbdkit_setup_destroy(struct nbdkit_setup *setup)
{
    for (size_t i = 0; setup->plugin && i < ARRAY_LENGTH(setup->lifeline); i++)
        if (setup->lifeline[i] >= 0)
            close(setup->lifeline[i]);
    free(setup->program);
    free(setup->plugin);
}

/* In a session of its own, so that a Ctrl-C meant for the daemon does not make it refuse IO. */
static int spawn(char *const arguments[], int socket, int lifeline, pid_t *pid)
{
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t none, all;
    sigemptyset(&none);
    sigfillset(&all);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setflags(&attributes,
                             POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETSID);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setsigdefault(&attributes, &all);
    int spare = (int)max_u64(max_u64(socket, lifeline) + 1, FIRST_SPARE_FD);
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, lifeline, spare);
    posix_spawn_file_actions_adddup2(&actions, socket, LISTEN_FD);
    posix_spawn_file_actions_adddup2(&actions, spare, LIFELINE_FD);
    posix_spawn_file_actions_addclosefrom_np(&actions, FIRST_SPARE_FD);
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    int result = posix_spawn(pid, arguments[0], &actions, &attributes, arguments, environ);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    return -result;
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
    loop_schedule(&nbdkit->real->loop, &nbdkit->pause, nbdkit->started_ns + RESTART_PAUSE_NS);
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
    loop_schedule(&nbdkit->real->loop, task, monotonic_ns() + IDLE_CHECK_NS);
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
    if (!nbdkit->is_retiring)
        log_warning("client %s: its nbdkit ended with %s %d; the next connection starts another",
                    nbdkit->name, WIFSIGNALED(status) ? "signal" : "status",
                    WIFSIGNALED(status) ? WTERMSIG(status) : WEXITSTATUS(status));
    /* One that cannot start would otherwise leave the guest waiting for ever. */
    if (WIFEXITED(status) && monotonic_ns() - nbdkit->started_ns < NS_PER_S)
        refuse_one(nbdkit);
    pause_then_listen(nbdkit);
}

static void on_connection(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct nbdkit *nbdkit = CONTAINER_OF(watcher, struct nbdkit, socket);
    const struct nbdkit_setup *setup = nbdkit->setup;
    char *client = must_format("client=%s", nbdkit->name);
    char *run_dir = must_format("run_dir=%s", setup->run_dir);
    /* Socket activation wants the child's own id, which only the child knows. */
    char *arguments[] = {"/bin/sh",      "-c",           "LISTEN_FDS=1 LISTEN_PID=$$ exec \"$@\"",
                         "sh",           setup->program, "--foreground",
                         "--log=stderr", setup->plugin,  client,
                         run_dir,        "lifeline=4",   NULL};
    pid_t pid;
    (void)events;
    ev_io_stop(ev, watcher);
    nbdkit->started_ns = monotonic_ns();
    int result = spawn(arguments, watcher->fd, setup->lifeline[0], &pid);
    free(client);
    free(run_dir);
    if (result < 0) {
        log_error("client %s: cannot start nbdkit: %s", nbdkit->name, strerror(-result));
        refuse_one(nbdkit);
        pause_then_listen(nbdkit);
        return;
    }
    ev_child_init(&nbdkit->child, on_change_of_child, pid, 1);
    nbdkit->is_retiring = false;
    loop_schedule(&nbdkit->real->loop, &nbdkit->idle_check, nbdkit->started_ns + IDLE_CHECK_NS);
    ev_child_start(ev, &nbdkit->child);
}

static void listen_again(struct task *task)
{
    struct nbdkit *nbdkit = CONTAINER_OF(task, struct nbdkit, pause);
    ev_io_start(nbdkit->real->ev, &nbdkit->socket);
}

int nbdkit_open(struct nbdkit *nbdkit, struct real_loop *real, const struct nbdkit_setup *setup,
                const char *name, const char *path, struct error *error)
{
    int fd = socket_listen(path);
    if (fd < 0)
        return error_set(error, fd, "cannot listen on %s: %s", path, strerror(-fd));
    *nbdkit = (struct nbdkit){
        .real = real, .setup = setup, .name = must_strdup(name), .path = must_strdup(path)};
    task_init(&nbdkit->pause, listen_again);
    task_init(&nbdkit->idle_check, check_idle);
    ev_io_init(&nbdkit->socket, on_connection, fd, EV_READ);
    ev_io_start(real->ev, &nbdkit->socket);
    return 0;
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

/* SIGKILL, since on a gentler signal nbdkit fails requests that the guest would else send again. */
void nbdkit_close(struct nbdkit *nbdkit)
{
    if (!nbdkit->path)
        return;
    unlink(nbdkit->path);
    if (ev_is_active(&nbdkit->child) && !has_ended(nbdkit)) {
        kill(nbdkit->child.pid, SIGKILL);
        waitpid(nbdkit->child.pid, NULL, 0);
    }
    ev_child_stop(nbdkit->real->ev, &nbdkit->child);
    ev_io_stop(nbdkit->real->ev, &nbdkit->socket);
    task_cancel(&nbdkit->pause);
    task_cancel(&nbdkit->idle_check);
    close(nbdkit->socket.fd);
    free(nbdkit->name);
    free(nbdkit->path);
    nbdkit->name = nbdkit->path = NULL;
}
