#include "frontend/nbdkit/peer.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/unix_socket.h"
#include "disk/evidence/stamp.h"
#include "frontend/nbdkit/session.h"

struct peer {
    struct connection connection;
    struct real_loop *real;
    struct session session; /* it has no ring while the peer waits */
    ev_io socket;
    struct poller poller;
    bool is_of_orphan, is_suspended;
    bool knows_origin;
    struct origin origin;
};

static struct peer *peer_of(struct connection *connection)
{
    return CONTAINER_OF(connection, struct peer, connection);
}

static void close_socket(struct peer *peer)
{
    ev_io_stop(peer->real->ev, &peer->socket);
    close(peer->socket.fd);
}

/* The socket is new, so its buffer has room for all of this. */
static void send_refusal(int socket, const char *why)
{
    struct ring_greeting greeting = {.magic = RING_REFUSAL_MAGIC, .version = RING_VERSION};
    struct iovec parts[] = {{&greeting, sizeof(greeting)},
                            {(void *)why, strnlen(why, RING_REASON_BYTES_MAX)}};
    sendmsg(socket, &(struct msghdr){.msg_iov = parts, .msg_iovlen = ARRAY_LENGTH(parts)},
            MSG_NOSIGNAL);
}

static void refuse(struct connection *connection, const char *why)
{
    struct peer *peer = peer_of(connection);
    if (why)
        send_refusal(peer->socket.fd, why);
    connection_remove(connection);
    close_socket(peer);
    free(peer);
}

static void free_peer(struct session *session)
{
    struct peer *peer = CONTAINER_OF(session, struct peer, session);
    connection_remove(&peer->connection);
    munmap(session->ring, sizeof(struct ring));
    free(peer);
}

static void drop(struct connection *connection)
{
    struct peer *peer = peer_of(connection);
    if (peer->session.on_idle)
        return;
    atomic_store(&peer->session.ring->is_dismissed, connection->set != NULL);
    list_remove(&peer->poller.link);
    close_socket(peer);
    session_end(&peer->session, free_peer);
}

static void take_requests(struct peer *peer)
{
    if (peer->is_suspended || session_take_requests(&peer->session) == 0)
        return;
    if (connections_may_log(peer->connection.set))
        log_error("client %s: a plugin broke the ring's protocol; ending its connection",
                  peer->connection.set->name);
    drop(&peer->connection);
}

static void retry(struct connection *connection)
{
    if (peer_of(connection)->session.postponed)
        take_requests(peer_of(connection));
}

/* It is copied once, so that the plugin cannot change it afterwards. */
static const struct origin *origin_of(struct connection *connection)
{
    struct peer *peer = peer_of(connection);
    if (!peer->knows_origin && atomic_load(&peer->session.ring->has_origin)) {
        peer->origin = *(volatile struct origin *)&peer->session.ring->origin;
        peer->knows_origin = true;
    }
    return &peer->origin;
}

static bool has_returned(struct connection *connection)
{
    return peer_of(connection)->is_of_orphan;
}

static bool was_writer(struct connection *connection)
{
    return atomic_load(&peer_of(connection)->session.ring->was_writer);
}

static int check_change(struct session *session)
{
    return connection_check_change(&CONTAINER_OF(session, struct peer, session)->connection);
}

static void poll_ring(struct poller *poller, bool last)
{
    struct peer *peer = CONTAINER_OF(poller, struct peer, poller);
    atomic_store_explicit(&peer->session.ring->devices_idle, peer->real->in_flight == 0,
                          memory_order_relaxed);
    if (last) {
        atomic_store(&peer->session.ring->daemon_awake, 0);
        list_remove(&poller->link);
    }
    take_requests(peer);
}

static void on_doorbell(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct peer *peer = CONTAINER_OF(watcher, struct peer, socket);
    char bells[256];
    (void)ev, (void)events;
    ssize_t count = recv(watcher->fd, bells, sizeof(bells), 0);
    if (count < 0 && (errno == EAGAIN || errno == EINTR))
        return;
    if (!peer->session.ring) {
        /* A plugin sends nothing before its greeting, so this one has hung up or is broken. */
        refuse(&peer->connection, NULL);
    } else if (count <= 0) {
        drop(&peer->connection);
    } else if (list_is_empty(&peer->poller.link)) {
        atomic_store(&peer->session.ring->daemon_awake, 1);
        list_append(&peer->real->pollers, &peer->poller.link);
    }
}

/* The memory is sealed, or else the plugin could shrink it and make the daemon crash. */
static struct ring *share_ring(struct connections *set, int socket)
{
    struct ring_greeting greeting = {RING_MAGIC, RING_VERSION,
                                     client_record(set->client)->size_bytes, set->read_only,
                                     set->params.block_bytes};
    struct ring *ring = MAP_FAILED;
    int memory = memfd_create("nbdcache-ring", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (memory >= 0 && ftruncate(memory, sizeof(*ring)) == 0 &&
        fcntl(memory, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) == 0)
        ring = mmap(NULL, sizeof(*ring), PROT_READ | PROT_WRITE, MAP_SHARED, memory, 0);
    if (ring != MAP_FAILED)
        ring->lineage = stamp_of_record(client_record(set->client)).lineage;
    if (ring == MAP_FAILED) {
        if (connections_may_log(set))
            log_error("client %s: cannot make shared memory: %s", set->name, strerror(errno));
    } else if (socket_send_with_fd(socket, &greeting, sizeof(greeting), memory) < 0) {
        munmap(ring, sizeof(*ring));
        ring = MAP_FAILED;
    }
    if (memory >= 0)
        close(memory);
    return ring == MAP_FAILED ? NULL : ring;
}

static bool greet(struct connection *connection)
{
    struct peer *peer = peer_of(connection);
    struct ring *ring = share_ring(connection->set, peer->socket.fd);
    if (!ring)
        return false;
    peer->session = (struct session){
        .ring = ring, .client = connection->set->client, .check_change = check_change};
    peer->poller.poll = poll_ring;
    list_init(&peer->poller.link);
    return true;
}

static const struct connection_ops ops = {.greet = greet,
                                          .refuse = refuse,
                                          .drop = drop,
                                          .retry = retry,
                                          .origin = origin_of,
                                          .has_returned = has_returned,
                                          .was_writer = was_writer};

/* NULL for a connection of another frontend. */
static struct peer *peer_at(struct list *node)
{
    struct connection *connection = CONTAINER_OF(node, struct connection, link);
    return connection->ops == &ops ? peer_of(connection) : NULL;
}

static void set_suspended(struct peer *peer, bool is_suspended)
{
    if (!peer)
        return;
    peer->is_suspended = is_suspended;
    if (!is_suspended && peer->session.ring && !peer->session.on_idle)
        take_requests(peer);
}

void peers_set_suspended(struct connections *set, bool is_suspended)
{
    LIST_FOR_EACH (node, &set->waiting)
        set_suspended(peer_at(node), is_suspended);
    LIST_FOR_EACH_SAFE (node, &set->admitted)
        set_suspended(peer_at(node), is_suspended);
}

bool peers_are_quiet(const struct connections *set)
{
    LIST_FOR_EACH (node, &set->admitted) {
        const struct peer *peer = peer_at(node);
        if (peer && peer->session.in_flight)
            return false;
    }
    return true;
}

void peer_adopt(struct connections *set, int fd, bool is_of_orphan)
{
    if (!connections_have_room(set)) {
        close(fd);
        return;
    }
    struct peer *peer = must_calloc(1, sizeof(*peer));
    peer->real = set->params.real;
    peer->is_of_orphan = is_of_orphan;
    ev_io_init(&peer->socket, on_doorbell, fd, EV_READ);
    ev_io_start(peer->real->ev, &peer->socket);
    connections_add(set, &peer->connection, &ops);
}
