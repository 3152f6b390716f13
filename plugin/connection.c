#include "connection.h"

#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#define NBDKIT_API_VERSION 2
#include <nbdkit-plugin.h>

#include "common/clock.h"
#include "common/unix_socket.h"
#include "origin.h"

#define RETRY_NS (100 * NS_PER_MS)

/* The door's answers are all alike, so it does not matter which thread gets which. */
static int reach_daemon(const struct settings *settings, const char *path)
{
    char byte;
    if (settings->door < 0)
        return socket_connect(path);
    if (send(settings->door, "", 1, MSG_NOSIGNAL) < 0)
        return -errno;
    return socket_receive_with_fd(settings->door, &byte, 1);
}

/* Returns the socket, or closes it when time is up, the guest leaves or nbdkit quits. */
static int await_greeting(int socket, uint64_t deadline_ns)
{
    struct pollfd watched = {.fd = socket, .events = POLLIN};
    while (socket >= 0 && poll(&watched, 1, RETRY_NS / NS_PER_MS) <= 0) {
        if (monotonic_ns() >= deadline_ns || nbdkit_nanosleep(0, 1) < 0) {
            close(socket);
            return -ECANCELED;
        }
    }
    return socket;
}

static void report_failed_open(const struct connection *connection, int result,
                               const struct refusal *refusal)
{
    if (refusal->text[0])
        nbdkit_error("the disk is not served: %s", refusal->text);
    else if (result == -ECANCELED)
        nbdkit_debug("the connection ended before the disk was open");
    else if (connection->settings->door >= 0)
        nbdkit_error("the daemon took no connection: %s",
                     result == -EPROTO ? "it is of another release; restart it"
                                       : strerror(-result));
    else
        nbdkit_error("cannot reach the disk at %s: %s; is nbdcached serving it?", connection->path,
                     result == -EPROTO ? "the daemon is of another release" : strerror(-result));
}

struct connection *connection_open(const struct settings *settings, const char *name)
{
    struct connection *connection = calloc(1, sizeof(*connection));
    if (!connection || asprintf(&connection->path, "%s/" RING_DIRECTORY "/%s" SOCKET_SUFFIX,
                                settings->run_dir, name) < 0) {
        nbdkit_error("out of memory");
        free(connection);
        return NULL;
    }
    struct refusal refusal;
    connection->settings = settings;
    connection->origin = origin_of_peer(settings->pid_namespace);
    /* The daemon answers within the time that it allows a disk to open. */
    int socket = await_greeting(reach_daemon(settings, connection->path), UINT64_MAX);
    int result = link_open(&connection->link, socket, &connection->origin, &refusal);
    if (result < 0) {
        report_failed_open(connection, result, &refusal);
        free(connection->path);
        free(connection);
        return NULL;
    }
    connection->greeting = connection->link.greeting;
    pthread_rwlock_init(&connection->lock, NULL);
    return connection;
}

void connection_close(struct connection *connection)
{
    link_close(&connection->link);
    pthread_rwlock_destroy(&connection->lock);
    free(connection->path);
    free(connection);
}

static bool try_relink(struct connection *connection, unsigned generation, uint64_t deadline_ns,
                       struct refusal *refusal)
{
    struct link fresh;
    pthread_rwlock_wrlock(&connection->lock);
    if (connection->generation == generation &&
        link_open(&fresh, await_greeting(socket_connect(connection->path), deadline_ns),
                  &connection->origin, refusal) == 0) {
        bool is_same = fresh.greeting.size_bytes >= connection->greeting.size_bytes;
        link_close(is_same ? &connection->link : &fresh);
        if (is_same) {
            connection->link = fresh;
            connection->generation++;
        }
    }
    bool relinked = connection->generation != generation;
    pthread_rwlock_unlock(&connection->lock);
    return relinked;
}

static bool relink(struct connection *connection, unsigned generation, uint64_t deadline_ns)
{
    /* Any reply would fail the request for good, while a closed socket makes qemu send it again. */
    if (connection->settings->lifeline >= 0)
        _exit(EXIT_FAILURE);
    struct refusal refusal;
    while (!try_relink(connection, generation, deadline_ns, &refusal)) {
        if (monotonic_ns() < deadline_ns && nbdkit_nanosleep(0, RETRY_NS) == 0)
            continue;
        if (refusal.text[0])
            nbdkit_error("the disk is not served: %s", refusal.text);
        else
            nbdkit_error("nbdcached has not come back at %s", connection->path);
        return false;
    }
    return true;
}

/* nbdkit turns every other errno into EINVAL, which blames the request. */
static int errno_for_guest(int error)
{
    static const int passed[] = {EPERM, EROFS, ENOMEM, ENOSPC, EDQUOT, EFBIG, ENOTSUP, EINVAL};
    for (size_t i = 0; i < ARRAY_LENGTH(passed); i++)
        if (error == passed[i])
            return error;
    return EIO;
}

int connection_call(struct connection *connection, struct ring_descriptor descriptor,
                    const void *in, void *out)
{
    for (uint64_t deadline_ns = 0;;) {
        pthread_rwlock_rdlock(&connection->lock);
        unsigned generation = connection->generation;
        int result = link_call(&connection->link, descriptor, in, out);
        pthread_rwlock_unlock(&connection->lock);
        if (result == 0)
            return 0;
        if (result == LINK_BROKEN) {
            deadline_ns =
                deadline_ns ?: monotonic_ns() + connection->settings->timeout_s * NS_PER_S;
            if (relink(connection, generation, deadline_ns))
                continue;
        }
        nbdkit_set_error(errno_for_guest(result));
        return -1;
    }
}
