#include "connection.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#define NBDKIT_API_VERSION 2
#include <nbdkit-plugin.h>

#include "common/clock.h"
#include "common/unix_socket.h"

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

struct connection *connection_open(const struct settings *settings, const char *name)
{
    struct connection *connection = calloc(1, sizeof(*connection));
    if (!connection || asprintf(&connection->path, "%s/" RING_DIRECTORY "/%s" SOCKET_SUFFIX,
                                settings->run_dir, name) < 0) {
        nbdkit_error("out of memory");
        free(connection);
        return NULL;
    }
    int result = link_open(&connection->link, reach_daemon(settings, connection->path));
    if (result < 0) {
        if (settings->door >= 0)
            nbdkit_error("the daemon took no connection: %s",
                         result == -EPROTO ? "it is of another release; restart it"
                                           : strerror(-result));
        else
            nbdkit_error(
                "cannot reach the disk at %s: %s; is nbdcached serving it?", connection->path,
                result == -EPROTO ? "the daemon is of another release" : strerror(-result));
        free(connection->path);
        free(connection);
        return NULL;
    }
    connection->settings = settings;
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

static bool try_relink(struct connection *connection, unsigned generation)
{
    struct link fresh;
    pthread_rwlock_wrlock(&connection->lock);
    if (connection->generation == generation &&
        link_open(&fresh, socket_connect(connection->path)) == 0) {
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
    while (!try_relink(connection, generation))
        if (monotonic_ns() >= deadline_ns || nbdkit_nanosleep(0, RETRY_NS) < 0)
            return false;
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
            nbdkit_error("nbdcached has not come back at %s", connection->path);
        }
        nbdkit_set_error(errno_for_guest(result));
        return -1;
    }
}
