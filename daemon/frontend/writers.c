#include "frontend/writers.h"

#include <arpa/inet.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

/*
 * The end of a connection reaches us by way of nbdkit, so a successor's first write can overtake
 * it. That write waits this long before it counts as a second writer's.
 */
#define HANDOVER_NS (500 * NS_PER_MS)

struct origin_text {
    char text[80];
};

static struct origin_text origin_text(const struct ring_origin *origin)
{
    struct origin_text result = {"an unknown process"};
    struct in6_addr address;
    char host[INET6_ADDRSTRLEN];
    memcpy(&address, origin->address, sizeof(address));
    if (IN6_IS_ADDR_V4MAPPED(&address))
        inet_ntop(AF_INET, &address.s6_addr32[3], host, sizeof(host));
    else
        inet_ntop(AF_INET6, &address, host, sizeof(host));
    if (origin->kind == RING_ORIGIN_PROCESS)
        snprintf(result.text, sizeof(result.text), "process %u", origin->id);
    else if (origin->kind == RING_ORIGIN_USER)
        snprintf(result.text, sizeof(result.text), "a process of user %u", origin->id);
    else if (origin->kind == RING_ORIGIN_HOST)
        snprintf(result.text, sizeof(result.text), "host %s", host);
    return result;
}

/* It is copied once, so that the plugin cannot change it afterwards. */
static const struct ring_origin *origin_of(struct peer *peer)
{
    if (!peer->knows_origin && atomic_load(&peer->session.ring->has_origin)) {
        peer->origin = *(volatile struct ring_origin *)&peer->session.ring->origin;
        peer->knows_origin = true;
    }
    return &peer->origin;
}

static bool is_writer(struct peer *peer)
{
    return memcmp(origin_of(peer), &peer->rings->writer, sizeof(struct ring_origin)) == 0;
}

static void appoint_writer(struct peer *peer)
{
    struct rings *rings = peer->rings;
    rings->writer = *origin_of(peer);
    rings->has_writer = true;
    bool is_vague =
        rings->writer.kind != RING_ORIGIN_PROCESS && rings->writer.kind != RING_ORIGIN_HOST;
    if (rings->single_writer && is_vague && log_limit_allows(&rings->log_limit, monotonic_ns()))
        log_warning("client %s: the writer is %s, and single_writer cannot tell it from others "
                    "like it; run nbdkit with this release's plugin, in the guests' pid namespace",
                    rings->name, origin_text(&rings->writer).text);
}

static bool awaits_handover(struct peer *peer)
{
    uint64_t now_ns = monotonic_ns();
    if (peer->handover_deadline_ns == 0)
        peer->handover_deadline_ns = now_ns + HANDOVER_NS;
    if (now_ns >= peer->handover_deadline_ns)
        return false;
    loop_schedule(&peer->rings->listener.real->loop, &peer->retry, peer->handover_deadline_ns);
    return true;
}

static int refuse(struct peer *peer)
{
    struct rings *rings = peer->rings;
    rings->refused_writes++;
    if (log_limit_allows(&rings->log_limit, monotonic_ns()))
        log_warning("client %s: refused a write from %s, since %s writes to the disk and "
                    "single_writer is set; stop one of them",
                    rings->name, origin_text(&peer->origin).text, origin_text(&rings->writer).text);
    return EPERM;
}

int writers_check_change(struct peer *peer)
{
    struct rings *rings = peer->rings;
    if (!rings->has_writer)
        appoint_writer(peer);
    if (is_writer(peer) || (rings->has_writer_conflict && !rings->single_writer))
        return 0;
    if (awaits_handover(peer))
        return EAGAIN;
    if (rings->single_writer)
        return refuse(peer);
    rings->has_writer_conflict = true;
    log_warning("client %s: %s and %s both write to the disk, which ruins an ordinary file "
                "system; stop one of them, and set single_writer to prevent this",
                rings->name, origin_text(&rings->writer).text, origin_text(&peer->origin).text);
    return 0;
}

void writers_note_departure(struct rings *rings)
{
    if (rings->peer_count == 0)
        rings->has_writer_conflict = false;
    LIST_FOR_EACH (node, &rings->peers)
        if (rings->has_writer && is_writer(peer_of(node)))
            return;
    rings->has_writer = false;
    LIST_FOR_EACH (node, &rings->peers) {
        struct peer *peer = peer_of(node);
        peer->handover_deadline_ns = 0;
        if (peer->session.postponed)
            loop_schedule(&rings->listener.real->loop, &peer->retry, 0);
    }
}
