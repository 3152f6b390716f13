/*
 * `volumes` is the volume plugin for Docker and Podman. Each connection gets a process, and all
 * state is in files. So a slow call holds up only calls for the same volume, and the plugin can be
 * restarted at any time: mounts stay, and calls in progress are finished.
 */
#include "verbs/verbs.h"

#include <errno.h>
#include <signal.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "access/find_config.h"
#include "cli/output.h"
#include "common/clock.h"
#include "common/log.h"
#include "common/notify.h"
#include "common/paths.h"
#include "common/unix_socket.h"
#include "volumes/connection.h"
#include "volumes/driver.h"

#define DEFAULT_SOCKET "/run/docker/plugins/nbdcache.sock"
#define CHILDREN_MAX 256
#define SYNC_PATIENCE_NS (60 * NS_PER_S)
#define POLL_US 10000

struct listener {
    struct volume_plugin plugin;
    int socket, signals;
    unsigned children;
};

/* The child gets a session of its own, so that a Ctrl-C does not stop it halfway. */
static pid_t start_child(struct listener *listener)
{
    sigset_t none;
    pid_t pid = fork();
    if (pid < 0)
        log_error("cannot start a process: %s", strerror(errno));
    listener->children += pid > 0;
    if (pid != 0)
        return pid;
    setsid();
    close(listener->socket);
    close(listener->signals);
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    return 0;
}

static pid_t run_in_child(struct listener *listener,
                          void (*job)(const struct volume_plugin *plugin))
{
    pid_t pid = start_child(listener);
    if (pid != 0)
        return pid;
    job(&listener->plugin);
    _exit(EXIT_SUCCESS);
}

static void accept_caller(struct listener *listener)
{
    int caller = accept4(listener->socket, NULL, NULL, SOCK_CLOEXEC);
    if (caller < 0)
        return;
    if (start_child(listener) == 0) {
        connection_serve(&listener->plugin, caller);
        _exit(EXIT_SUCCESS);
    }
    close(caller);
}

static void serve_until_stopped(struct listener *listener)
{
    for (struct signalfd_siginfo heard = {.ssi_signo = SIGCHLD}; heard.ssi_signo == SIGCHLD;) {
        struct pollfd watched[] = {{listener->signals, POLLIN, 0}, {listener->socket, POLLIN, 0}};
        poll(watched, listener->children < CHILDREN_MAX ? 2 : 1, -1);
        if (watched[1].revents)
            accept_caller(listener);
        if (watched[0].revents && read(listener->signals, &heard, sizeof(heard)) < 0)
            return;
        while (waitpid(-1, NULL, WNOHANG) > 0 && listener->children)
            listener->children--;
    }
}

/* At a shutdown the daemon stops next. If it is gone already, a sync would wait for an hour. */
static void sync_volumes(struct listener *listener)
{
    uint64_t deadline_ns = monotonic_ns() + SYNC_PATIENCE_NS;
    pid_t pid = run_in_child(listener, driver_sync_all);
    while (pid > 0 && waitpid(pid, NULL, WNOHANG) == 0 && monotonic_ns() < deadline_ns)
        usleep(POLL_US);
}

static int watch_signals(void)
{
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGCHLD);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    signal(SIGPIPE, SIG_IGN);
    return signalfd(-1, &signals, SFD_CLOEXEC);
}

static int open_socket(const char *path, struct error *error)
{
    int fd = socket_connect(path);
    if (fd >= 0) {
        close(fd);
        return error_set(error, -EADDRINUSE,
                         "a program listens on %s already; stop it, or choose another --socket",
                         path);
    }
    char *parent = path_directory(path);
    fd = make_directories(parent, 0700) ?: socket_listen(path);
    free(parent);
    return fd < 0 ? error_set(error, fd, "cannot listen on %s: %s", path, strerror(-fd)) : fd;
}

static void announce(const struct volume_plugin *plugin, const char *path)
{
    json_t *facts =
        json_pack("{s:s, s:o}", "directory", plugin->directory, "socket", json_text(path));
    if (plugin->arguments->options[OPTION_JSON])
        print_json(facts);
    fflush(stdout);
    json_decref(facts);
    log_info("serving the volumes in %s on %s", plugin->directory, path);
    notify_manager("READY=1");
}

static int serve(const struct arguments *arguments, const char *directory, struct error *error)
{
    const char *path = arguments->options[OPTION_SOCKET] ?: DEFAULT_SOCKET;
    struct listener listener = {{arguments, directory}, .signals = watch_signals()};
    if (listener.signals < 0)
        return error_set(error, -errno, "cannot watch for signals: %s", strerror(errno));
    listener.socket = open_socket(path, error);
    if (listener.socket < 0)
        return listener.socket;
    announce(&listener.plugin, path);
    run_in_child(&listener, driver_tidy_all);
    serve_until_stopped(&listener);
    unlink(path);
    close(listener.socket);
    listener.socket = -1;
    sync_volumes(&listener);
    return 0;
}

/* It is never made: if its disk were not mounted, containers would get new, empty volumes. */
static int check_directory(const char *given, const char *directory, struct error *error)
{
    struct stat status;
    if (!directory || stat(directory, &status) < 0)
        return error_set(error, -errno, "%s: %s; make that directory on the slow disk", given,
                         strerror(errno));
    if (!S_ISDIR(status.st_mode))
        return error_set(error, -ENOTDIR, "%s is not a directory", given);
    json_t *text = json_string(directory);
    int result =
        text ? 0 : error_set(error, -EINVAL, "%s is not UTF-8, which Docker needs", directory);
    json_decref(text);
    return result;
}

static int check_config(const struct arguments *arguments, struct error *error)
{
    struct config *config = find_config(arguments, error);
    bool has_file = config && config->path;
    config_free(config);
    if (has_file)
        return 0;
    return error->text[0]
               ? -EINVAL
               : error_set(error, -ENOENT, "it needs the daemon's config file; name that with -c");
}

int run_volumes(const struct arguments *arguments)
{
    struct error error;
    char *directory = realpath(first_word(arguments), NULL);
    int result = check_directory(first_word(arguments), directory, &error)
                     ?: check_config(arguments, &error);
    if (result == 0 && geteuid() != 0)
        result = error_set(&error, -EPERM, "it needs root");
    result = result ?: serve(arguments, directory, &error);
    free(directory);
    return result < 0 ? report_failure(arguments, error.text) : EXIT_SUCCESS;
}
