#include "frontend/rings.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/unix_socket.h"
#include "frontend/peer.h"
#include "frontend/writers.h"

#define PEERS_MAX 256U

static bool may_log(struct rings *rings)
{
    return log_limit_allows(&rings->log_limit, monotonic_ns());
}

static void tell_change(struct task *task)
{
    struct rings *rings = CONTAINER_OF(task, struct rings, change);
    if (rings->on_change)
        rings->on_change(rings);
}

static void note_change(struct rings *rings)
{
    loop_schedule(&rings->listener.real->loop, &rings->change, 0);
}

static void close_socket(struct peer *peer)
{
    ev_io_stop(peer->rings->listener.real->ev, &peer->socket);
    close(peer->socket.fd);
}

static void forget_waiter(struct peer *peer)
{
    list_remove(&peer->link);
    peer->rings->waiting_count--;
    note_change(peer->rings);
    close_socket(peer);
    free(peer);
}

static void free_peer(struct session *session)
{
    struct peer *peer = CONTAINER_OF(session, struct peer, session);
    if (peer->rings) {
        list_remove(&peer->link);
        peer->rings->peer_count--;
        writers_note_departure(peer->rings);
        note_change(peer->rings);
    }
    munmap(session->ring, sizeof(struct ring));
    free(peer);
}

static void hang_up(struct peer *peer)
{
    if (peer->session.on_idle)
        return;
    list_remove(&peer->poller.link);
    task_cancel(&peer->retry);
    close_socket(peer);
    peer->session.postponed = 0;
    peer->session.on_idle = free_peer;
}

/* It stays on the list until its last request is answered. */
static void drop_peer(struct peer *peer)
{
    hang_up(peer);
    if (peer->session.in_flight == 0)
        free_peer(&peer->session);
}

/* With requests in flight, it outlives the rings. */
static void abandon_peer(struct peer *peer)
{
    hang_up(peer);
    list_remove(&peer->link);
    peer->rings = NULL;
    if (peer->session.in_flight == 0)
        free_peer(&peer->session);
}

static void take_requests(struct peer *peer)
{
    if (session_take_requests(&peer->session) == 0)
        return;
    if (may_log(peer->rings))
        log_error("client %s: a plugin broke the ring's protocol; ending its connection",
                  peer->rings->name);
    drop_peer(peer);
}

static void retry_postponed(struct task *task)
{
    take_requests(CONTAINER_OF(task, struct peer, retry));
}

static int check_change(struct session *session)
{
    struct peer *peer = CONTAINER_OF(session, struct peer, session);
    bool had_conflict = peer->rings->has_writer_conflict;
    int error = writers_check_change(peer);
    if (peer->rings->has_writer_conflict != had_conflict)
        note_change(peer->rings);
    return error;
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
        /* One that waits has no ring to ring for, so it has hung up or is no plugin. */
        forget_waiter(peer);
    } else if (count <= 0) {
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
            log_error("client %s: cannot make shared memory: %s", rings->name, strerror(errno));
    } else if (socket_send_with_fd(socket, &greeting, sizeof(greeting), memory) < 0) {
        munmap(ring, sizeof(*ring));
        ring = MAP_FAILED;
    }
    if (memory >= 0)
        close(memory);
    return ring == MAP_FAILED ? NULL : ring;
}

static void greet(struct peer *peer)
{
    struct rings *rings = peer->rings;
    struct ring *ring = share_ring(rings, peer->socket.fd);
    if (!ring) {
        forget_waiter(peer);
        return;
    }
    peer->session.ring = ring;
    peer->session.client = rings->client;
    peer->session.read_only = rings->read_only;
    peer->session.check_change = check_change;
    peer->poller.poll = poll_ring;
    list_init(&peer->poller.link);
    task_init(&peer->retry, retry_postponed);
    list_remove(&peer->link);
    rings->waiting_count--;
    list_append(&rings->peers, &peer->link);
    rings->peer_count++;
    note_change(rings);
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

void rings_adopt(struct rings *rings, int fd)
{
    if (rings->peer_count + rings->waiting_count >= PEERS_MAX) {
        if (may_log(rings))
            log_warning("client %s has %u connections and takes no more", rings->name, PEERS_MAX);
        close(fd);
        return;
    }
    struct peer *peer = must_calloc(1, sizeof(*peer));
    peer->rings = rings;
    list_append(&rings->waiting, &peer->link);
    rings->waiting_count++;
    ev_io_init(&peer->socket, on_doorbell, fd, EV_READ);
    ev_io_start(rings->listener.real->ev, &peer->socket);
    if (rings->is_paused || !rings->client)
        note_change(rings);
    else
        greet(peer);
}

void rings_admit(struct rings *rings)
{
    rings->is_paused = false;
    if (!rings->listener.path)
        return;
    LIST_FOR_EACH_SAFE (node, &rings->waiting)
        greet(peer_of(node));
}

void rings_refuse(struct rings *rings, const char *why)
{
    if (!rings->listener.path)
        return;
    LIST_FOR_EACH_SAFE (node, &rings->waiting) {
        send_refusal(peer_of(node)->socket.fd, why);
        forget_waiter(peer_of(node));
    }
}

void rings_disconnect(struct rings *rings)
{
    if (!rings->listener.path)
        return;
    LIST_FOR_EACH_SAFE (node, &rings->peers)
        drop_peer(peer_of(node));
}

static void accepted(struct listener *listener, int fd)
{
    rings_adopt(CONTAINER_OF(listener, struct rings, listener), fd);
}

int rings_open(struct rings *rings, struct real_loop *real, const char *path, struct error *error)
{
    const char *file = basename(path);
    snprintf(rings->name, sizeof(rings->name), "%.*s", (int)(strlen(file) - strlen(SOCKET_SUFFIX)),
             file);
    list_init(&rings->peers);
    list_init(&rings->waiting);
    task_init(&rings->change, tell_change);
    return listener_open(&rings->listener, real, path, accepted, error);
}

void rings_close(struct rings *rings)
{
    if (!rings->listener.path)
        return;
    LIST_FOR_EACH_SAFE (node, &rings->waiting)
        forget_waiter(peer_of(node));
    LIST_FOR_EACH_SAFE (node, &rings->peers)
        abandon_peer(peer_of(node));
    rings->peer_count = 0;
    rings->has_writer = rings->has_writer_conflict = false;
    task_cancel(&rings->change);
    listener_close(&rings->listener);
}
