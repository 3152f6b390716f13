#include "frontend/rings.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/unix_socket.h"
#include "frontend/session.h"

#define PEERS_MAX 256U

struct peer {
    struct list link;
    struct rings *rings;
    struct session session;
    ev_io socket;
    struct poller poller;
};

static bool may_log(struct rings *rings)
{
    return log_limit_allows(&rings->log_limit, monotonic_ns());
}

static void free_peer(struct session *session)
{
    munmap(session->ring, sizeof(struct ring));
    free(CONTAINER_OF(session, struct peer, session));
}

static void drop_peer(struct peer *peer)
{
    list_remove(&peer->link);
    list_remove(&peer->poller.link);
    peer->rings->peer_count--;
    ev_io_stop(peer->rings->listener.real->ev, &peer->socket);
    close(peer->socket.fd);
    peer->session.on_idle = free_peer;
    if (peer->session.in_flight == 0)
        free_peer(&peer->session);
}

static void poll_ring(struct poller *poller, bool last)
{
    struct peer *peer = CONTAINER_OF(poller, struct peer, poller);
    atomic_store_explicit(&peer->session.ring->devices_idle,
                          peer->rings->listener.real->in_flight == 0, memory_order_relaxed);
    if (last) {
        atomic_store(&peer->session.ring->daemon_awake, 0);
        list_remove(&poller->link);
    }
    if (session_take_requests(&peer->session) < 0) {
        if (may_log(peer->rings))
            log_error("client %s: a plugin broke the ring's protocol; ending its connection",
                      client_record(peer->session.client)->name);
        drop_peer(peer);
    }
}

static void on_doorbell(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct peer *peer = CONTAINER_OF(watcher, struct peer, socket);
    char bells[256];
    (void)ev, (void)events;
    ssize_t count = recv(watcher->fd, bells, sizeof(bells), 0);
    if (count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR)) {
        drop_peer(peer);
    } else if (list_is_empty(&peer->poller.link)) {
        atomic_store(&peer->session.ring->daemon_awake, 1);
        list_append(&peer->rings->listener.real->pollers, &peer->poller.link);
    }
}

/* Sealed, or the peer could shrink it and make our next access a fault. */
static struct ring *share_ring(struct rings *rings, int socket)
{
    struct ring_greeting greeting = {RING_MAGIC, RING_VERSION,
                                     client_record(rings->client)->size_bytes, rings->read_only,
                                     rings->block_bytes};
    struct ring *ring = MAP_FAILED;
    int memory = memfd_create("nbdcache-ring", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (memory >= 0 && ftruncate(memory, sizeof(*ring)) == 0 &&
        fcntl(memory, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) == 0)
        ring = mmap(NULL, sizeof(*ring), PROT_READ | PROT_WRITE, MAP_SHARED, memory, 0);
    if (ring == MAP_FAILED) {
        if (may_log(rings))
            log_error("client %s: cannot make shared memory: %s",
                      client_record(rings->client)->name, strerror(errno));
    } else if (socket_send_with_fd(socket, &greeting, sizeof(greeting), memory) < 0) {
        munmap(ring, sizeof(*ring));
        ring = MAP_FAILED;
    }
    if (memory >= 0)
        close(memory);
    return ring == MAP_FAILED ? NULL : ring;
}

void rings_adopt(struct rings *rings, int fd)
{
    if (rings->peer_count == PEERS_MAX && may_log(rings))
        log_warning("client %s has %u connections and takes no more",
                    client_record(rings->client)->name, PEERS_MAX);
    struct ring *ring = rings->peer_count < PEERS_MAX ? share_ring(rings, fd) : NULL;
    if (!ring) {
        close(fd);
        return;
    }
    struct peer *peer = must_calloc(1, sizeof(*peer));
    peer->rings = rings;
    peer->session.ring = ring;
    peer->session.client = rings->client;
    peer->session.read_only = rings->read_only;
    peer->poller.poll = poll_ring;
    list_init(&peer->poller.link);
    list_append(&rings->peers, &peer->link);
    rings->peer_count++;
    ev_io_init(&peer->socket, on_doorbell, fd, EV_READ);
    ev_io_start(rings->listener.real->ev, &peer->socket);
}

static void accepted(struct listener *listener, int fd)
{
    rings_adopt(CONTAINER_OF(listener, struct rings, listener), fd);
}

int rings_open(struct rings *rings, struct real_loop *real, const char *path, struct error *error)
{
    list_init(&rings->peers);
    return listener_open(&rings->listener, real, path, accepted, error);
}

void rings_close(struct rings *rings)
{
    if (!rings->listener.path)
        return;
    LIST_FOR_EACH_SAFE (node, &rings->peers)
        drop_peer(CONTAINER_OF(node, struct peer, link));
    listener_close(&rings->listener);
}
