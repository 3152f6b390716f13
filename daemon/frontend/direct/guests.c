#include "frontend/direct/guests.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/json.h"
#include "frontend/direct/conversation.h"
#include "frontend/direct/handshake.h"
#include "frontend/direct/saved.h"

/* The kernel doubles this. With less, a large reply takes several turns of the loop. */
#define SEND_BUFFER_BYTES (2 * MIB)
#define REST_NS (5 * NS_PER_S)

struct guest {
    struct guests *guests; /* NULL once they are closed */
    struct list link;
    struct real_loop *real;
    struct connection connection;
    bool is_in_set, has_hung_up;
    bool was_writer; /* before a restart */
    struct origin origin;

    ev_io readable, writable;
    struct poller poller;
    unsigned polled_iteration;
    struct task work, timeout, rest;
    uint64_t handshake_left_ns; /* while it is in the set, where that time stands still */
    bool has_worked;            /* since the last look for a rest */
    struct conversation conversation;
};

static struct guest *guest_at(struct list *node)
{
    return CONTAINER_OF(node, struct guest, link);
}

static struct guest *guest_of(struct connection *connection)
{
    return CONTAINER_OF(connection, struct guest, connection);
}

static void work_soon(struct guest *guest)
{
    loop_defer(&guest->real->loop, &guest->work);
}

static void set_timer(struct guest *guest, struct task *task, uint64_t delay_ns)
{
    loop_schedule(&guest->real->loop, task, loop_now(&guest->real->loop) + delay_ns);
}

static void watch(struct guest *guest, ev_io *watcher, bool is_wanted)
{
    if (is_wanted)
        ev_io_start(guest->real->ev, watcher);
    else
        ev_io_stop(guest->real->ev, watcher);
}

static void stop_watching(struct guest *guest)
{
    watch(guest, &guest->readable, false);
    watch(guest, &guest->writable, false);
    list_remove(&guest->poller.link);
}

static void free_guest(struct guest *guest)
{
    if (guest->is_in_set)
        connection_remove(&guest->connection);
    list_remove(&guest->link);
    conversation_destroy(&guest->conversation);
    free(guest);
}

/* The guest may be gone when this returns. */
static void hang_up(struct guest *guest)
{
    if (guest->has_hung_up)
        return;
    guest->has_hung_up = true;
    stop_watching(guest);
    task_cancel(&guest->work);
    task_cancel(&guest->timeout);
    task_cancel(&guest->rest);
    close(guest->readable.fd);
    if (guest->conversation.in_flight == 0)
        free_guest(guest);
}

static void dismiss(struct guest *guest, const char *why)
{
    struct connections *set = guest->guests->set;
    if (why && connections_may_log(set))
        log_warning("client %s: ended a connection: %s", set->name, why);
    hang_up(guest);
}

static void leave_set(struct guest *guest)
{
    connection_remove(&guest->connection);
    guest->is_in_set = false;
    set_timer(guest, &guest->timeout, guest->handshake_left_ns);
}

static bool greet(struct connection *connection)
{
    struct guest *guest = guest_of(connection);
    struct conversation *conversation = &guest->conversation;
    struct connections *set = connection->set;
    struct served_disk disk = {set->client, client_record(set->client)->size_bytes,
                               set->params.block_bytes, set->read_only};
    work_soon(guest);
    if (conversation->phase == PHASE_OPENING) {
        handshake_accept(conversation, &disk);
        return true;
    }
    /* It was adopted, and keeps the size that it was told before the restart. */
    if (disk.size_bytes < conversation->disk.size_bytes) {
        log_error("client %s: ended a connection: the disk shrank during the restart", set->name);
        return false;
    }
    conversation->disk.client = disk.client;
    if (guest->was_writer && !set->writers.has_writer)
        connection_recall_writer(connection);
    return true;
}

static void refuse(struct connection *connection, const char *why)
{
    struct guest *guest = guest_of(connection);
    if (why && connections_may_log(connection->set))
        log_warning("client %s: refused a connection: %s", connection->set->name, why);
    if (!why || guest->conversation.phase != PHASE_OPENING) {
        hang_up(guest);
        return;
    }
    leave_set(guest);
    handshake_refuse(&guest->conversation, why);
    work_soon(guest);
}

static void drop(struct connection *connection)
{
    hang_up(guest_of(connection));
}

static void retry(struct connection *connection)
{
    if (!guest_of(connection)->has_hung_up)
        work_soon(guest_of(connection));
}

static const struct origin *origin_of(struct connection *connection)
{
    return &guest_of(connection)->origin;
}

/* The guest may be gone when this returns. */
static void join_set(struct guest *guest)
{
    static const struct connection_ops ops = {
        .greet = greet, .refuse = refuse, .drop = drop, .retry = retry, .origin = origin_of};
    if (!connections_have_room(guest->guests->set)) {
        hang_up(guest);
        return;
    }
    uint64_t now_ns = loop_now(&guest->real->loop);
    guest->handshake_left_ns = max_u64(guest->timeout.due_ns, now_ns) - now_ns;
    task_cancel(&guest->timeout);
    guest->is_in_set = true;
    connections_add(guest->guests->set, &guest->connection, &ops);
}

/* An adopted guest may be in transmission before its disk is open. */
static bool may_take_input(const struct guest *guest)
{
    return guest->guests->state == GUESTS_RUNNING &&
           (guest->conversation.phase != PHASE_TRANSMISSION || guest->connection.is_admitted);
}

/* Acts on the input, and decides what to wait for. The guest may be gone when this returns. */
static void advance(struct guest *guest)
{
    struct conversation *conversation = &guest->conversation;
    if (guest->is_in_set && conversation->phase == PHASE_OPTIONS)
        leave_set(guest);
    if (may_take_input(guest))
        conversation_advance(conversation);
    if (conversation_is_over(conversation)) {
        dismiss(guest, conversation->fault);
        return;
    }
    watch(guest, &guest->readable, may_take_input(guest) && conversation_wants_input(conversation));
    if (conversation_has_output(conversation) && !ev_is_active(&guest->writable))
        work_soon(guest);
    if (conversation->phase == PHASE_OPENING && !guest->is_in_set)
        join_set(guest);
}

static void note_work(struct guest *guest)
{
    guest->has_worked = true;
    if (list_is_empty(&guest->poller.link))
        list_append(&guest->real->pollers, &guest->poller.link);
    if (!task_is_pending(&guest->rest))
        set_timer(guest, &guest->rest, REST_NS);
}

/* False if the peer is gone. */
static bool send_output(struct guest *guest)
{
    struct iovec parts[OUTPUT_PARTS_MAX];
    struct msghdr message = {.msg_iov = parts,
                             .msg_iovlen = conversation_output(&guest->conversation, parts)};
    if (message.msg_iovlen == 0)
        return true;
    ssize_t count = sendmsg(guest->writable.fd, &message, MSG_NOSIGNAL);
    if (count < 0 && errno != EAGAIN && errno != EINTR)
        return false;
    conversation_sent(&guest->conversation, count < 0 ? 0 : (size_t)count);
    watch(guest, &guest->writable, conversation_has_output(&guest->conversation));
    note_work(guest);
    return true;
}

/* It runs after the completions of a turn, so that their replies leave together. */
static void work(struct task *task)
{
    struct guest *guest = CONTAINER_OF(task, struct guest, work);
    if (guest->guests->state == GUESTS_EXPORTED)
        return;
    if (ev_is_active(&guest->writable) || send_output(guest))
        advance(guest);
    else
        hang_up(guest);
}

static void on_writable(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct guest *guest = CONTAINER_OF(watcher, struct guest, writable);
    (void)ev, (void)events;
    if (send_output(guest))
        advance(guest);
    else
        hang_up(guest);
}

static void receive(struct guest *guest)
{
    struct conversation *conversation = &guest->conversation;
    struct iovec parts[INPUT_PARTS_MAX];
    struct msghdr message = {.msg_iov = parts,
                             .msg_iovlen = conversation_input_room(conversation, parts)};
    ssize_t count = recvmsg(guest->readable.fd, &message, 0);
    if (count < 0 && (errno == EAGAIN || errno == EINTR))
        return;
    if (count < 0 || (count == 0 && conversation->phase == PHASE_OPENING)) {
        hang_up(guest);
        return;
    }
    if (count == 0)
        conversation->phase = PHASE_CLOSING;
    conversation_received(conversation, (size_t)count);
    note_work(guest);
    advance(guest);
}

/*
 * The socket's watcher stays on, so the poller is only for the time in which the loop spins. The
 * first call after each look at the watchers is not from a spin, and would read in vain.
 */
static void poll_socket(struct poller *poller, bool last)
{
    struct guest *guest = CONTAINER_OF(poller, struct guest, poller);
    bool is_spinning = guest->polled_iteration == ev_iteration(guest->real->ev);
    guest->polled_iteration = ev_iteration(guest->real->ev);
    if (last)
        list_remove(&poller->link);
    else if (is_spinning && ev_is_active(&guest->readable))
        receive(guest);
}

static void on_readable(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct guest *guest = CONTAINER_OF(watcher, struct guest, readable);
    (void)ev, (void)events;
    receive(guest);
}

static void on_answer(struct conversation *conversation)
{
    struct guest *guest = CONTAINER_OF(conversation, struct guest, conversation);
    if (!guest->has_hung_up)
        work_soon(guest);
    else if (conversation->in_flight == 0)
        free_guest(guest);
}

static int check_change(struct conversation *conversation)
{
    return connection_check_change(
        &CONTAINER_OF(conversation, struct guest, conversation)->connection);
}

static void time_out(struct task *task)
{
    struct guest *guest = CONTAINER_OF(task, struct guest, timeout);
    if (guest->guests->state == GUESTS_RUNNING)
        dismiss(guest, "its handshake took too long");
    else
        set_timer(guest, task, HANDSHAKE_TIMEOUT_NS);
}

static void rest(struct task *task)
{
    struct guest *guest = CONTAINER_OF(task, struct guest, rest);
    if (guest->has_worked)
        set_timer(guest, task, REST_NS);
    else
        conversation_rest(&guest->conversation);
    guest->has_worked = false;
}

/* The same as the plugin finds, so that a process is one writer on both ways in. */
static struct origin origin_of_socket(int fd)
{
    struct ucred peer;
    struct stat space;
    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof(peer)}) < 0)
        return (struct origin){0};
    return (struct origin){.kind = peer.pid > 0 ? ORIGIN_PROCESS : ORIGIN_USER,
                           .id = peer.pid > 0 ? (uint32_t)peer.pid : peer.uid,
                           .pid_namespace =
                               stat("/proc/self/ns/pid", &space) == 0 ? space.st_ino : 0};
}

static struct guest *new_guest(struct guests *guests, int fd)
{
    struct guest *guest = must_calloc(1, sizeof(*guest));
    int bytes = SEND_BUFFER_BYTES;
    if (setsockopt(fd, SOL_SOCKET, SO_SNDBUFFORCE, &bytes, sizeof(bytes)) < 0)
        setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &bytes, sizeof(bytes));
    guest->guests = guests;
    guest->real = guests->set->params.real;
    guest->origin = origin_of_socket(fd);
    list_append(&guests->all, &guest->link);
    ev_io_init(&guest->readable, on_readable, fd, EV_READ);
    ev_io_init(&guest->writable, on_writable, fd, EV_WRITE);
    guest->poller.poll = poll_socket;
    list_init(&guest->poller.link);
    task_init(&guest->work, work);
    task_init(&guest->timeout, time_out);
    task_init(&guest->rest, rest);
    conversation_init(&guest->conversation, guests->set->name, check_change, on_answer);
    set_timer(guest, &guest->timeout, HANDSHAKE_TIMEOUT_NS);
    work_soon(guest);
    return guest;
}

/* The oldest gives way, or else silent peers could keep every guest out. */
static void make_room_for_stranger(struct guests *guests)
{
    struct guest *oldest = NULL;
    unsigned count = 0;
    LIST_FOR_EACH (node, &guests->all)
        if (!guest_at(node)->is_in_set && count++ == 0)
            oldest = guest_at(node);
    if (count >= STRANGERS_MAX)
        dismiss(oldest, "too many are in their handshake, and this one was the slowest");
}

void guests_init(struct guests *guests, struct connections *set)
{
    *guests = (struct guests){.set = set};
    list_init(&guests->all);
}

void guests_add(struct guests *guests, int fd)
{
    make_room_for_stranger(guests);
    handshake_begin(&new_guest(guests, fd)->conversation);
}

void guests_close(struct guests *guests)
{
    for (struct list *node; (node = list_pop(&guests->all));) {
        guest_at(node)->guests = NULL;
        hang_up(guest_at(node));
    }
}

void guests_quiesce(struct guests *guests)
{
    if (guests->state == GUESTS_RUNNING)
        guests->state = GUESTS_QUIESCING;
    LIST_FOR_EACH (node, &guests->all)
        watch(guest_at(node), &guest_at(node)->readable, false);
}

bool guests_are_quiet(const struct guests *guests)
{
    LIST_FOR_EACH (node, &guests->all)
        if (guest_at(node)->conversation.in_flight)
            return false;
    return true;
}

json_t *guests_export(struct guests *guests)
{
    INVARIANT(guests->state != GUESTS_RUNNING && guests_are_quiet(guests));
    guests->state = GUESTS_EXPORTED;
    json_t *descriptions = json_array();
    LIST_FOR_EACH (node, &guests->all) {
        struct guest *guest = guest_at(node);
        json_t *description = saved_describe(&guest->conversation);
        stop_watching(guest);
        json_put_count(description, "fd", (uint64_t)guest->readable.fd);
        json_put_bool(description, "is_writer",
                      guest->connection.is_admitted
                          ? writers_is_writer(&guests->set->writers, &guest->origin)
                          : guest->was_writer);
        json_array_append_new(descriptions, description);
    }
    return descriptions;
}

int guests_adopt(struct guests *guests, int fd, const json_t *description, struct error *error)
{
    fcntl(fd, F_SETFL, O_NONBLOCK);
    fcntl(fd, F_SETFD, FD_CLOEXEC);
    struct guest *guest = new_guest(guests, fd);
    int result = saved_restore(&guest->conversation, description, error);
    guest->was_writer = json_is_true(json_object_get(description, "is_writer"));
    if (result < 0)
        hang_up(guest);
    else if (guest->conversation.phase == PHASE_TRANSMISSION)
        join_set(guest);
    return result;
}

void guests_resume(struct guests *guests)
{
    guests->state = GUESTS_RUNNING;
    LIST_FOR_EACH (node, &guests->all)
        if (!guest_at(node)->has_hung_up)
            work_soon(guest_at(node));
}
