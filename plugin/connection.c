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
#include "door.h"
#include "origin.h"

#define RETRY_NS (100 * NS_PER_MS)
/* Even with no timeout, a request waits for a few tries to reach a daemon that is there. */
#define PATIENCE_MIN_NS (5 * RETRY_NS)

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static struct list connections = {&connections, &connections};

/* An attempt to get a link. */
struct attempt {
    struct link link;
    struct refusal refusal;
    unsigned door_number;
};

static struct connection *connection_of(struct list *node)
{
    return CONTAINER_OF(node, struct connection, node);
}

static bool has_door(const struct connection *connection)
{
    return connection->settings->door >= 0;
}

static void await_change_briefly(void)
{
    uint64_t deadline_ns = monotonic_ns() + RETRY_NS;
    struct timespec deadline = {(time_t)(deadline_ns / NS_PER_S), (long)(deadline_ns % NS_PER_S)};
    pthread_cond_clockwait(&changed, &lock, CLOCK_MONOTONIC, &deadline);
}

static bool is_closing(const struct connection *connection)
{
    pthread_mutex_lock(&lock);
    bool is = connection->is_closing;
    pthread_mutex_unlock(&lock);
    return is;
}

/* It works only on one of nbdkit's own threads. */
static bool has_guest_left(const struct connection *connection)
{
    (void)connection;
    return nbdkit_nanosleep(0, 1) < 0;
}

/* The daemon answers within the time that it allows a disk to open. 0 or a negative errno. */
static int try_link(const struct connection *connection, struct attempt *attempt,
                    bool (*is_needless)(const struct connection *connection))
{
    int result;
    do {
        int socket = has_door(connection) ? door_knock(&attempt->door_number)
                                          : socket_connect(connection->path);
        while (socket >= 0 &&
               poll(&(struct pollfd){socket, POLLIN, 0}, 1, RETRY_NS / NS_PER_MS) <= 0) {
            if (is_needless(connection)) {
                close(socket);
                socket = -ECANCELED;
            }
        }
        result = link_open(&attempt->link, socket, &connection->origin, connection->has_written,
                           &attempt->refusal);
    } while (result < 0 && result != -ECANCELED && !attempt->refusal.text[0] &&
             has_door(connection) && door_was_lost(attempt->door_number));
    return result;
}

static void report_failed_link(const struct connection *connection, int result,
                               const struct refusal *refusal)
{
    if (refusal->text[0])
        nbdkit_error("the disk is not served: %s", refusal->text);
    else if (result == -ECANCELED)
        nbdkit_debug("the connection ended before the disk was open");
    else if (has_door(connection))
        nbdkit_error("the daemon took no connection: %s",
                     result == -EPROTO ? "it is of another release; restart it"
                                       : strerror(-result));
    else
        nbdkit_error("cannot reach the disk at %s: %s; is nbdcached serving it?", connection->path,
                     result == -EPROTO ? "the daemon is of another release" : strerror(-result));
}

/* NULL if the guest may go on with this link. A daemon of an older release names no lineage. */
static const char *find_difference(const struct connection *connection, const struct link *fresh)
{
    if (fresh->greeting.size_bytes < connection->greeting.size_bytes)
        return "it has shrunk";
    if (fresh->greeting.read_only && !connection->greeting.read_only)
        return "it is read-only now";
    if (connection->lineage && fresh->ring->lineage && connection->lineage != fresh->ring->lineage)
        return "it was changed or replaced, has lost writes, or has another cache";
    return NULL;
}

static void replace_link(struct connection *connection, const struct attempt *attempt)
{
    pthread_rwlock_wrlock(&connection->link_lock);
    pthread_mutex_lock(&lock);
    link_close(&connection->link);
    connection->link = attempt->link;
    connection->lineage = attempt->link.ring->lineage;
    connection->door_number = attempt->door_number;
    connection->generation++;
    if (connection->is_closing)
        link_hang_up(&connection->link);
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&lock);
    pthread_rwlock_unlock(&connection->link_lock);
}

static void give_up(struct connection *connection, const char *difference)
{
    nbdkit_error("the guest cannot go on with its disk, since %s; it has to connect anew",
                 difference);
    if (has_door(connection))
        _exit(EXIT_FAILURE);
    pthread_mutex_lock(&lock);
    connection->is_lost = true;
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&lock);
}

/* After a release by force, only a request takes the disk again. False if the connection closes. */
static bool await_need(struct connection *connection)
{
    pthread_mutex_lock(&lock);
    while (!connection->is_closing && connection->waiter_count == 0 &&
           atomic_load(&connection->link.ring->is_dismissed))
        pthread_cond_wait(&changed, &lock);
    bool is_needed = !connection->is_closing;
    pthread_mutex_unlock(&lock);
    return is_needed;
}

/* A disk that is refused is opened for each try, so an idle connection tries less often. */
static void pause_after(struct connection *connection, const struct refusal *refusal)
{
    uint64_t now_ns = monotonic_ns();
    uint64_t idle_until_ns = refusal->text[0] ? now_ns + 20 * RETRY_NS : 0;
    pthread_mutex_lock(&lock);
    connection->refusal = *refusal;
    while (!connection->is_closing &&
           monotonic_ns() <
               max_u64(now_ns + RETRY_NS, connection->waiter_count ? 0 : idle_until_ns))
        await_change_briefly();
    pthread_mutex_unlock(&lock);
}

static bool relink(struct connection *connection)
{
    struct attempt attempt = {0};
    for (;; pause_after(connection, &attempt.refusal)) {
        if (!await_need(connection))
            return false;
        int result = try_link(connection, &attempt, is_closing);
        if (result == 0)
            break;
        if (has_door(connection) && result != -ECANCELED) {
            report_failed_link(connection, result, &attempt.refusal);
            _exit(EXIT_FAILURE);
        }
    }
    const char *difference = find_difference(connection, &attempt.link);
    if (difference) {
        link_close(&attempt.link);
        give_up(connection, difference);
    } else {
        replace_link(connection, &attempt);
    }
    return !difference;
}

static void *mind(void *context)
{
    struct connection *connection = context;
    do
        link_await_end(&connection->link);
    while (relink(connection));
    return NULL;
}

/* A process stays the disk's writer while any of its connections is open. */
static void forget(struct connection *connection)
{
    pthread_mutex_lock(&lock);
    list_remove(&connection->node);
    LIST_FOR_EACH (node, &connections) {
        struct connection *other = connection_of(node);
        if (connection->has_written && strcmp(other->path, connection->path) == 0 &&
            memcmp(&other->origin, &connection->origin, sizeof(other->origin)) == 0)
            other->has_written = true;
    }
    pthread_mutex_unlock(&lock);
    pthread_rwlock_destroy(&connection->link_lock);
    free(connection->path);
    free(connection);
}

static int first_link(struct connection *connection, struct attempt *attempt)
{
    int result = try_link(connection, attempt, has_guest_left);
    if (result < 0)
        return result;
    connection->link = attempt->link;
    connection->greeting = attempt->link.greeting;
    connection->lineage = attempt->link.ring->lineage;
    pthread_mutex_lock(&lock);
    connection->door_number = attempt->door_number;
    pthread_mutex_unlock(&lock);
    result = -pthread_create(&connection->minder, NULL, mind, connection);
    if (result < 0)
        link_close(&connection->link);
    return result;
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
    connection->settings = settings;
    connection->origin = origin_of_peer(settings->pid_namespace);
    pthread_rwlock_init(&connection->link_lock, NULL);
    pthread_mutex_lock(&lock);
    list_append(&connections, &connection->node);
    pthread_mutex_unlock(&lock);
    struct attempt attempt = {0};
    int result = first_link(connection, &attempt);
    if (result == 0)
        return connection;
    report_failed_link(connection, result, &attempt.refusal);
    forget(connection);
    return NULL;
}

void connection_close(struct connection *connection)
{
    pthread_mutex_lock(&lock);
    connection->is_closing = true;
    link_hang_up(&connection->link);
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&lock);
    pthread_join(connection->minder, NULL);
    link_close(&connection->link);
    forget(connection);
}

bool connections_are_linked(unsigned door_number)
{
    bool are_linked = true;
    pthread_mutex_lock(&lock);
    LIST_FOR_EACH (node, &connections)
        are_linked &= connection_of(node)->door_number == door_number;
    pthread_mutex_unlock(&lock);
    return are_linked;
}

/* One that is closing has no request left, but its minder may be waiting for a daemon. */
bool connections_are_gone(void)
{
    bool are_gone = true;
    pthread_mutex_lock(&lock);
    LIST_FOR_EACH (node, &connections)
        are_gone &= connection_of(node)->is_closing;
    pthread_mutex_unlock(&lock);
    return are_gone;
}

/* Behind a door it never fails: the keeper watches the time, and ends the process. */
static bool await_new_link(struct connection *connection, unsigned generation, uint64_t deadline_ns)
{
    pthread_mutex_lock(&lock);
    if (connection->waiter_count++ == 0)
        pthread_cond_broadcast(&changed);
    while (connection->generation == generation && !connection->is_lost &&
           (has_door(connection) || (monotonic_ns() < deadline_ns && !has_guest_left(connection))))
        await_change_briefly();
    connection->waiter_count--;
    bool has_link = connection->generation != generation;
    bool is_late = !has_link && !connection->is_lost;
    if (is_late && connection->refusal.text[0])
        nbdkit_error("the disk is not served: %s", connection->refusal.text);
    else if (is_late)
        nbdkit_error("nbdcached has not come back at %s", connection->path);
    pthread_mutex_unlock(&lock);
    return has_link;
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
        pthread_rwlock_rdlock(&connection->link_lock);
        unsigned generation = connection->generation;
        int result = link_call(&connection->link, descriptor, in, out);
        if (result == 0 && ring_command_changes(descriptor.command) && !connection->has_written)
            connection->has_written = true;
        pthread_rwlock_unlock(&connection->link_lock);
        if (result == 0)
            return 0;
        if (result == LINK_BROKEN) {
            uint64_t timeout_ns = connection->settings->timeout_s * NS_PER_S;
            deadline_ns = deadline_ns ?: monotonic_ns() + max_u64(timeout_ns, PATIENCE_MIN_NS);
            if (await_new_link(connection, generation, deadline_ns))
                continue;
        }
        nbdkit_set_error(errno_for_guest(result));
        return -1;
    }
}
