#include "link.h"

#include <errno.h>
#include <linux/futex.h>
#include <poll.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "common/ring/spin.h"
#include "common/unix_socket.h"

/* A thread that falls asleep just as the link breaks misses its wake-up, and notices this late. */
#define LIVENESS_NS (200 * NS_PER_MS)

static void read_refusal(int socket, struct refusal *refusal)
{
    ssize_t count = recv(socket, refusal->text, RING_REASON_BYTES_MAX, MSG_WAITALL);
    refusal->text[count > 0 ? count : 0] = '\0';
}

int link_open(struct link *link, int socket, const struct origin *origin, bool was_writer,
              struct refusal *refusal)
{
    refusal->text[0] = '\0';
    *link = (struct link){.socket = socket, .free_slots = UINT64_MAX};
    if (link->socket < 0)
        return link->socket;
    int memory = socket_receive_with_fd(link->socket, &link->greeting, sizeof(link->greeting));
    int result = memory < 0 ? memory : 0;
    if (link->greeting.magic == RING_REFUSAL_MAGIC && link->greeting.version == RING_VERSION)
        read_refusal(link->socket, refusal);
    if (result == 0 &&
        (link->greeting.magic != RING_MAGIC || link->greeting.version != RING_VERSION))
        result = -EPROTO;
    if (result == 0) {
        link->ring = mmap(NULL, sizeof(struct ring), PROT_READ | PROT_WRITE, MAP_SHARED, memory, 0);
        result = link->ring == MAP_FAILED ? -errno : 0;
    }
    if (memory >= 0)
        close(memory);
    if (result < 0) {
        close(link->socket);
        return result;
    }
    link->ring->origin = *origin;
    atomic_store(&link->ring->has_origin, 1);
    atomic_store(&link->ring->was_writer, was_writer);
    pthread_mutex_init(&link->lock, NULL);
    pthread_cond_init(&link->slot_freed, NULL);
    return 0;
}

void link_await_end(struct link *link)
{
    while (poll(&(struct pollfd){.fd = link->socket, .events = POLLIN}, 1, -1) <= 0)
        continue;
    link->is_broken = true;
    for (unsigned i = 0; i < RING_SLOTS; i++)
        syscall(SYS_futex, &link->ring->slots[i].state, FUTEX_WAKE, 1, NULL, NULL, 0);
}

void link_hang_up(struct link *link)
{
    shutdown(link->socket, SHUT_RDWR);
}

void link_close(struct link *link)
{
    munmap(link->ring, sizeof(struct ring));
    close(link->socket);
    pthread_cond_destroy(&link->slot_freed);
    pthread_mutex_destroy(&link->lock);
}

/* The lowest free slot is taken, so that a light load touches little memory. */
static unsigned take_slot(struct link *link)
{
    pthread_mutex_lock(&link->lock);
    while (link->free_slots == 0)
        pthread_cond_wait(&link->slot_freed, &link->lock);
    unsigned index = (unsigned)__builtin_ctzll(link->free_slots);
    link->free_slots &= link->free_slots - 1;
    pthread_mutex_unlock(&link->lock);
    return index;
}

static void give_slot(struct link *link, unsigned index)
{
    pthread_mutex_lock(&link->lock);
    link->free_slots |= UINT64_C(1) << index;
    pthread_mutex_unlock(&link->lock);
    pthread_cond_signal(&link->slot_freed);
}

static bool is_answered(void *slot)
{
    return atomic_load(&((struct ring_slot *)slot)->state) == RING_ANSWERED;
}

static bool await_answer(const struct link *link, struct ring_slot *slot)
{
    static _Thread_local struct spin spin;
    if (atomic_load_explicit(&link->ring->devices_idle, memory_order_relaxed) &&
        spin_until(&spin, is_answered, slot))
        return true;
    uint32_t expected = RING_PENDING;
    atomic_compare_exchange_strong(&slot->state, &expected, RING_SLEEPING);
    while (!is_answered(slot)) {
        if (link->is_broken)
            return false;
        struct timespec patience = {.tv_nsec = LIVENESS_NS};
        syscall(SYS_futex, &slot->state, FUTEX_WAIT, RING_SLEEPING, &patience, NULL, 0);
    }
    return true;
}

int link_call(struct link *link, struct ring_descriptor descriptor, const void *in, void *out)
{
    struct ring *ring = link->ring;
    unsigned index = take_slot(link);
    /* A daemon that has hung up may still be reading the slot of a request that was given up. */
    if (link->is_broken) {
        give_slot(link, index);
        return LINK_BROKEN;
    }
    struct ring_slot *slot = &ring->slots[index];
    slot->descriptor = descriptor;
    if (in)
        memcpy(ring->data[index], in, descriptor.length);
    atomic_store(&slot->state, RING_PENDING);
    /*
     * Sequentially consistent on both sides: the daemon clears `daemon_awake` and then reads
     * `submitted`, so either it sees this bit or this sees it asleep. An earlier bit has rung.
     */
    if (atomic_fetch_or(&ring->submitted, UINT64_C(1) << index) == 0 &&
        !atomic_load(&ring->daemon_awake))
        send(link->socket, "", 1, MSG_NOSIGNAL | MSG_DONTWAIT);

    int result = await_answer(link, slot) ? slot->error : LINK_BROKEN;
    if (result == 0 && out)
        memcpy(out, ring->data[index],
               descriptor.command == RING_EXTENTS ? sizeof(struct extent_list) : descriptor.length);
    give_slot(link, index);
    return result;
}
