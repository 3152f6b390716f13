#include "access/daemon_call.h"

#include <errno.h>
#include <glob.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "access/find_config.h"
#include "common/paths.h"
#include "common/unix_socket.h"
#include "device/real_loop.h"

#define CHUNK_BYTES 65536U
#define SERVICE_RUN_DIR "/run/nbdcache"

static bool has_daemon(const char *run_dir)
{
    char *path = config_control_path(run_dir);
    int fd = socket_connect(path);
    free(path);
    if (fd >= 0)
        close(fd);
    return fd >= 0;
}

/* A daemon that has no config runs in a directory of its own within the default one. */
static char *search_run_dir(struct error *error)
{
    char *usual = default_run_dir(), *pattern = must_format("%s/*", usual), *found = NULL;
    glob_t inner = {0};
    size_t count = 0;
    if (!has_daemon(usual))
        glob(pattern, GLOB_ONLYDIR, NULL, &inner);
    for (size_t i = 0; i < inner.gl_pathc; i++)
        if (has_daemon(inner.gl_pathv[i]) && count++ == 0)
            found = inner.gl_pathv[i];
    if (count > 1)
        error_set(error, 0, "%zu daemons run in %s; choose one with --cache FILE", count, usual);
    char *run_dir = count > 1 ? NULL : must_strdup(found ?: usual);
    globfree(&inner);
    free(pattern);
    free(usual);
    return run_dir;
}

/* A mistake elsewhere in the file must not cut the operator off from the daemon. */
static char *find_run_dir(const struct arguments *arguments, struct error *error)
{
    if (arguments->options[OPTION_RUN_DIR])
        return path_absolute(NULL, arguments->options[OPTION_RUN_DIR]);
    struct config *config = find_config(arguments, error);
    char *run_dir = config ? must_strdup(config->run_dir) : NULL;
    config_free(config);
    if (run_dir || !error->text[0])
        return run_dir ?: search_run_dir(error);
    return config_guess_run_dir(arguments->options[OPTION_CONFIG] ?: CONFIG_DEFAULT_PATH);
}

/*
 * Each user has a default run_dir of their own, so a user who means the host's service looks in the
 * wrong place. Finding nothing there does not show that the service is not running.
 */
static bool means_closed_service(const struct arguments *arguments)
{
    const char *config = arguments->options[OPTION_CONFIG];
    if (geteuid() == 0 || arguments->options[OPTION_RUN_DIR] || arguments->options[OPTION_CACHE] ||
        (config && strcmp(config, CONFIG_DEFAULT_PATH) != 0))
        return false;
    char *path = config_control_path(SERVICE_RUN_DIR);
    bool is_closed = access(path, W_OK) < 0 && errno == EACCES;
    free(path);
    return is_closed;
}

static const char *how_to_start(const char *path)
{
    if (strncmp(path, SERVICE_RUN_DIR "/", strlen(SERVICE_RUN_DIR "/")) != 0)
        return "";
    return access(CONFIG_DEFAULT_PATH, F_OK) == 0 ? "Start it with 'systemctl start nbdcache'. "
                                                  : "Write " CONFIG_DEFAULT_PATH
                                                    ", and run 'systemctl start nbdcache'. ";
}

static int report_unreachable(const struct arguments *arguments, const char *path, int cause,
                              struct error *error)
{
    bool is_absent = cause == -ENOENT || cause == -ECONNREFUSED;
    bool is_service = is_absent && means_closed_service(arguments);
    if (is_service || cause == -EACCES || cause == -EPERM)
        return error_set(error, -EACCES,
                         "you do not have permission to reach the daemon at %s. Run this command "
                         "with sudo, or as the daemon's user",
                         is_service ? SERVICE_RUN_DIR : path);
    if (error->text[0])
        return cause;
    if (!is_absent)
        return error_set(error, cause, "cannot reach the daemon at %s: %s", path, strerror(-cause));
    return error_set(error, cause,
                     "cannot reach the daemon at %s: nbdcached is not running there. %sIf it runs "
                     "with another config or cache, name that with -c or --cache",
                     path, how_to_start(path));
}

/* A verb may make a call for each client, and reading the config each time would cost more. */
static int connect_to_daemon(const struct arguments *arguments, struct error *error)
{
    static char *path;
    error->text[0] = '\0';
    if (!path) {
        char *run_dir = find_run_dir(arguments, error);
        if (!run_dir)
            return -EINVAL;
        path = config_control_path(run_dir);
        free(run_dir);
    }
    int fd = socket_connect(path);
    if (fd >= 0)
        return fd;
    fd = report_unreachable(arguments, path, fd, error);
    free(path);
    path = NULL;
    return fd;
}

/* Gives 1 while the call goes on. */
static int take_line(struct daemon_call *call, const char *line, size_t length, struct error *error)
{
    json_t *message = json_loadb(line, length, 0, NULL);
    int result = 1;
    call->result = json_incref(json_object_get(message, "result"));
    if (!message)
        result = error_set(error, -EPROTO, "the daemon's answer is garbled");
    else if (json_object_get(message, "error"))
        result = error_set(error, -EIO, "%s", json_text_at(message, "error"));
    else if (call->result || (call->on_message && !call->on_message(call, message)))
        result = 0;
    json_decref(message);
    return result;
}

static void interrupt(int number)
{
    (void)number;
}

/* The daemon is heard first, since its answer may make the other input moot. */
static bool await_either(struct daemon_call *call)
{
    while (call->on_other_input) {
        struct pollfd watched[] = {{call->socket, POLLIN, 0}, {call->other_fd, POLLIN, 0}};
        if (poll(watched, ARRAY_LENGTH(watched), -1) <= 0)
            continue;
        if (watched[0].revents)
            break;
        if (!call->on_other_input(call))
            return false;
    }
    return true;
}

/* The signals are let in only during the wait, so that none can slip by before it. */
static bool await_input(const struct daemon_call *call, int fd)
{
    sigset_t none;
    uint64_t left_ns = call->deadline_ns - min_u64(call->deadline_ns, monotonic_ns());
    struct timespec left = {(time_t)(left_ns / NS_PER_S), (long)(left_ns % NS_PER_S)};
    sigemptyset(&none);
    return !call->deadline_ns ||
           (left_ns && ppoll(&(struct pollfd){fd, POLLIN, 0}, 1, &left, &none) > 0);
}

static void catch_interrupts(void)
{
    sigset_t both;
    sigemptyset(&both);
    sigaddset(&both, SIGINT);
    sigaddset(&both, SIGTERM);
    sigprocmask(SIG_BLOCK, &both, NULL);
    sigaction(SIGINT, &(struct sigaction){.sa_handler = interrupt}, NULL);
    sigaction(SIGTERM, &(struct sigaction){.sa_handler = interrupt}, NULL);
}

static int converse(struct daemon_call *call, int fd, struct error *error)
{
    char *buffer = NULL;
    size_t length = 0;
    int result = 1;
    while (result > 0 && await_either(call)) {
        if (!await_input(call, fd)) {
            result = call->on_deadline && call->on_deadline(call);
            continue;
        }
        buffer = must_realloc(buffer, length + CHUNK_BYTES, 1);
        ssize_t count = read(fd, buffer + length, CHUNK_BYTES);
        if (count <= 0)
            result = error_set(error, -ECONNRESET,
                               "the daemon went away before it answered; see its log");
        char *start = buffer, *end = buffer + length + (count > 0 ? count : 0);
        for (char *newline; result > 0 && (newline = memchr(start, '\n', (size_t)(end - start)));
             start = newline + 1)
            result = take_line(call, start, (size_t)(newline - start), error);
        length = (size_t)(end - start);
        memmove(buffer, start, length);
    }
    free(buffer);
    return result > 0 ? 0 : result;
}

int call_daemon(const struct arguments *arguments, struct daemon_call *call, struct error *error)
{
    const char *client = call->client ?: "";
    if (client[0] && !is_client_name(client))
        return error_set(error, -EINVAL, "\"%.80s\" is not the name of a client", client);
    snprintf(call->request.client, sizeof(call->request.client), "%s", client);
    if (call->deadline_ns)
        catch_interrupts();
    int fd = connect_to_daemon(arguments, error);
    call->found_no_daemon = fd == -ENOENT || fd == -ECONNREFUSED;
    if (fd < 0)
        return fd;
    call->socket = fd;
    char *line = control_format(&call->request);
    send(fd, line, strlen(line), MSG_NOSIGNAL);
    free(line);
    int result = converse(call, fd, error);
    call->is_unknown_verb = result < 0 && strstr(error->text, CONTROL_UNKNOWN_VERB);
    /* The socket closes with the process, and by then its locks are gone. */
    for (char byte; call->request.verb == CONTROL_STOP && read(fd, &byte, 1) > 0;)
        continue;
    close(fd);
    return result;
}
