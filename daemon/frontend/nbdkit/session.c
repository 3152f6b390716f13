#include "frontend/nbdkit/session.h"

#include <errno.h>
#include <linux/futex.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "common/memory.h"

static void reply(struct session *session, size_t index, int error)
{
    struct ring_slot *slot = &session->ring->slots[index];
    slot->error = error;
    /* The exchange publishes the data and the error before the plugin can see the state. */
    if (atomic_exchange(&slot->state, RING_ANSWERED) == RING_SLEEPING)
        syscall(SYS_futex, &slot->state, FUTEX_WAKE, 1, NULL, NULL, 0);
}

static void answered(struct request *request, int result)
{
    struct session_request *own = CONTAINER_OF(request, struct session_request, request);
    struct session *session = own->session;
    size_t index = (size_t)(own - session->requests);
    if (request->type == REQUEST_EXTENTS) {
        memcpy(session->ring->data[index], request->data, sizeof(struct extent_list));
        free(request->data);
    }
    session->in_flight &= ~(UINT64_C(1) << index);
    reply(session, index, -result);
    if (session->in_flight == 0 && session->on_idle)
        session->on_idle(session);
}

static bool admit_change(struct session *session, size_t index)
{
    int error = session->check_change ? session->check_change(session) : 0;
    if (error == EAGAIN)
        session->postponed |= UINT64_C(1) << index;
    else if (error)
        reply(session, index, error);
    return error == 0;
}

static int take_request(struct session *session, size_t index)
{
    static const enum request_type types[RING_COMMANDS] = {
        [RING_READ] = REQUEST_READ,  [RING_WRITE] = REQUEST_WRITE, [RING_FLUSH] = REQUEST_FLUSH,
        [RING_TRIM] = REQUEST_TRIM,  [RING_ZERO] = REQUEST_ZERO,   [RING_EXTENTS] = REQUEST_EXTENTS,
        [RING_CACHE] = REQUEST_CACHE};
    struct ring_descriptor copy =
        *(volatile struct ring_descriptor *)&session->ring->slots[index].descriptor;
    if (copy.command >= RING_COMMANDS ||
        (copy.flags & ~(RING_FUA | RING_NO_HOLE | RING_FAST_ZERO)) ||
        ((copy.command == RING_READ || copy.command == RING_WRITE) &&
         copy.length > RING_SLOT_BYTES))
        return -EPROTO;
    enum request_type type = types[copy.command];
    if ((type == REQUEST_WRITE || type == REQUEST_TRIM || type == REQUEST_ZERO) &&
        !admit_change(session, index))
        return 0;
    unsigned zero_flags = (copy.flags & RING_NO_HOLE ? REQUEST_NO_HOLE : 0) |
                          (copy.flags & RING_FAST_ZERO ? REQUEST_FAST_ZERO : 0);
    struct session_request *own = &session->requests[index];
    own->session = session;
    own->request = (struct request){.type = type,
                                    .flags = (copy.flags & RING_FUA ? REQUEST_FUA : 0) |
                                             (type == REQUEST_ZERO ? zero_flags : 0),
                                    .offset = copy.offset,
                                    .length = copy.length,
                                    .data = session->ring->data[index],
                                    .done = answered};
    /* Devices read a list back as they build it, so it cannot be in shared memory. */
    if (type == REQUEST_EXTENTS)
        own->request.data = must_calloc(1, sizeof(struct extent_list));
    session->in_flight |= UINT64_C(1) << index;
    engine_submit(session->client, &own->request);
    return 0;
}

int session_take_requests(struct session *session)
{
    if (atomic_load(&session->ring->submitted) == 0 && session->postponed == 0)
        return 0;
    uint64_t submitted = atomic_exchange(&session->ring->submitted, 0) | session->postponed;
    session->postponed = 0;
    int result = submitted & session->in_flight ? -EPROTO : 0;
    for (; submitted && result == 0; submitted &= submitted - 1)
        result = take_request(session, (size_t)__builtin_ctzll(submitted));
    return result;
}

void session_end(struct session *session, void (*on_idle)(struct session *session))
{
    session->postponed = 0;
    session->on_idle = on_idle;
    if (session->in_flight == 0)
        on_idle(session);
}
