/*
 * The life of the connection to a server. It is away, being made on a thread, on trial, or in use;
 * see remote_vet_connections for the trial.
 *
 * When a connection breaks, the requests that were not answered are sent again on the next one. The
 * server may have restarted meanwhile, so answered changes that were not flushed are first reported
 * to the resender, which sends them again.
 */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "device/remote_private.h"
#include "device/resender.h"

#define RECONNECT_NS (200 * NS_PER_MS)
#define GHOST_TIMEOUTS 10
#define UNFLUSHED_BYTES_MAX (32 * MIB)

static void submit(struct device *device, struct io *io);

/* A server of our own has nothing unflushed, so no resender stands before it. */
static struct remote *remote_of(const struct device *device)
{
    return CONTAINER_OF(device->submit == submit ? device : resender_disk(device), struct remote,
                        device);
}

static void wake(struct remote *remote)
{
    loop_defer(&remote->real->loop, &remote->pump);
}

static void finish(struct command *command)
{
    struct io *io = command->io;
    free(command->unit);
    free(command);
    io->done(io);
}

static void lay_ghost(struct remote *remote)
{
    ev_io *watcher = &remote->ghost.watcher;
    if (!ev_is_active(watcher))
        return;
    ev_io_stop(remote->real->ev, watcher);
    close(watcher->fd);
}

static void on_ghost(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct remote *remote = CONTAINER_OF(watcher, struct remote, ghost.watcher);
    char discarded[16384];
    (void)ev, (void)events;
    ssize_t result = recv(watcher->fd, discarded, sizeof(discarded), MSG_DONTWAIT);
    if (result == 0 || (result < 0 && errno != EAGAIN && errno != EINTR)) {
        lay_ghost(remote);
        wake(remote);
    }
}

/* An old write that lands late would undo a newer one, so its range waits for the server's EOF. */
static void raise_ghost(struct remote *remote, uint64_t now_ns)
{
    struct ghost *ghost = &remote->ghost;
    uint64_t start = UINT64_MAX, end = 0, unit = max_u64(remote->limits.unit_bytes, PAGE_BYTES);
    LIST_FOR_EACH (node, &remote->issued) {
        const struct io *io = command_of(node)->io;
        start = io_changes_data(io) ? min_u64(start, round_down(io->offset, unit)) : start;
        end = io_changes_data(io) ? max_u64(end, round_up(io->offset + io->length, unit)) : end;
    }
    int fd = remote->own_socket;
    if (ev_is_active(&ghost->watcher) || fd < 0)
        return;
    remote->own_socket = -1;
    shutdown(fd, SHUT_WR);
    ghost->start = start;
    ghost->end = end;
    ghost->until_ns = now_ns + GHOST_TIMEOUTS * remote->address.timeout_ns;
    ev_io_init(&ghost->watcher, on_ghost, fd, EV_READ);
    ev_io_start(remote->real->ev, &ghost->watcher);
}

/* There is room for one ghost, so while it lasts no change goes out that could make another. */
static bool is_haunted(const struct remote *remote, const struct io *io)
{
    const struct ghost *ghost = &remote->ghost;
    return ev_is_active(&ghost->watcher) && ghost->end > 0 &&
           (io_changes_data(io) ||
            (io->offset < ghost->end && ghost->start < io->offset + io->length));
}

/* From 1.18 on, libnbd completes the open commands here. With no handle, that is ignored. */
static void close_handle(struct remote *remote)
{
    struct nbd_handle *handle = remote->handle;
    ev_io_stop(remote->real->ev, &remote->watcher);
    remote->handle = NULL;
    if (handle && remote->own_socket >= 0)
        close(remote->own_socket);
    nbd_close(handle);
}

static void disconnect(struct remote *remote, const char *why)
{
    if (log_limit_allows(&remote->log_limit, monotonic_ns()))
        log_warning("%s %s; reconnecting", remote->address.uri, why);
    close_handle(remote);
    if (remote->address.server)
        remote->address.server->stop(remote->address.server, true);
    remote->lost_changes |= remote->changes > remote->flushed_changes;
    remote->flushed_changes = remote->changes;
    list_splice(&remote->issued, &remote->waiting);
    list_splice(&remote->waiting, &remote->issued);
    LIST_FOR_EACH (node, &remote->waiting)
        command_drop_unit(command_of(node));
}

/* For a connection on which nothing is unanswered. */
static void hang_up(struct remote *remote)
{
    if (!remote->handle)
        return;
    nbd_aio_disconnect(remote->handle, 0);
    close_handle(remote);
    remote->has_hung_up = true;
    remote->next_connect_ns = 0;
}

static void on_socket(struct ev_loop *ev, ev_io *watcher, int events)
{
    struct remote *remote = CONTAINER_OF(watcher, struct remote, watcher);
    unsigned direction = nbd_aio_get_direction(remote->handle);
    if ((events & EV_READ) && (direction & LIBNBD_AIO_DIRECTION_READ))
        nbd_aio_notify_read(remote->handle);
    else if ((events & EV_WRITE) && (direction & LIBNBD_AIO_DIRECTION_WRITE))
        nbd_aio_notify_write(remote->handle);
    if (nbd_aio_is_dead(remote->handle) || nbd_aio_is_closed(remote->handle))
        ev_io_stop(ev, watcher);
    wake(remote);
}

static void watch(struct remote *remote)
{
    unsigned direction = nbd_aio_get_direction(remote->handle);
    int events = (direction & LIBNBD_AIO_DIRECTION_READ ? EV_READ : 0) |
                 (direction & LIBNBD_AIO_DIRECTION_WRITE ? EV_WRITE : 0);
    if (ev_is_active(&remote->watcher) && (remote->watcher.events & (EV_READ | EV_WRITE)) == events)
        return;
    ev_io_stop(remote->real->ev, &remote->watcher);
    ev_io_modify(&remote->watcher, events);
    ev_io_start(remote->real->ev, &remote->watcher);
}

static void learn_durability(struct remote *remote)
{
    bool needs_fua =
        nbd_can_flush(remote->handle) != 1 && !remote->address.read_only && !remote->address.server;
    bool cannot_flush = needs_fua && nbd_can_fua(remote->handle) != 1;
    remote->change_flags =
        remote->address.server || (needs_fua && !cannot_flush) ? LIBNBD_CMD_FLAG_FUA : 0;
    if (cannot_flush && !remote->cannot_flush)
        log_warning("%s offers neither flush nor FUA, so it may lose flushed writes when its power "
                    "fails; turn flushes on there (for nbd-server, flush = true)",
                    remote->address.uri);
    remote->cannot_flush = cannot_flush;
}

static void adopt(struct remote *remote, struct nbd_handle *handle)
{
    remote->handle = handle;
    remote->connections++;
    remote->limits = remote_limits_of(handle);
    learn_durability(remote);
    /*
     * epoll goes on reporting a closed descriptor while another leads to the same socket. So the
     * loop watches only the one that a ghost would keep.
     */
    remote->own_socket = fcntl(nbd_aio_get_fd(handle), F_DUPFD_CLOEXEC, 0);
    ev_io_init(&remote->watcher, on_socket,
               remote->own_socket >= 0 ? remote->own_socket : nbd_aio_get_fd(handle), 0);
    wake(remote);
}

static void destroy(struct remote *remote)
{
    workers_free(remote->workers);
    nbd_close(remote->new_handle);
    if (remote->address.server)
        remote->address.server->free(remote->address.server);
    free((char *)remote->address.uri);
    free(remote);
}

static void run_connect(struct job *job)
{
    struct remote *remote = CONTAINER_OF(job, struct remote, connect);
    struct own_server *server = remote->address.server;
    int result =
        server ? server->connect(server, remote->server_writes, &remote->new_handle,
                                 &remote->connect_error)
               : remote_connect(&remote->address, &remote->new_handle, &remote->connect_error);
    if (result < 0)
        remote->new_handle = NULL;
}

static void refuse_smaller_export(struct remote *remote)
{
    if (!remote->new_handle ||
        nbd_get_size(remote->new_handle) >= (int64_t)remote->device.size_bytes)
        return;
    error_set(&remote->connect_error, 0, "%s came back smaller than it was; not using it",
              remote->address.uri);
    nbd_close(remote->new_handle);
    remote->new_handle = NULL;
}

static void connect_done(struct job *job)
{
    struct remote *remote = CONTAINER_OF(job, struct remote, connect);
    remote->connecting = false;
    if (remote->closed) {
        destroy(remote);
        return;
    }
    remote->next_connect_ns = monotonic_ns() + RECONNECT_NS;
    refuse_smaller_export(remote);
    if (remote->new_handle) {
        if (!remote->has_hung_up)
            log_info("%s is connected again", remote->address.uri);
        remote->has_hung_up = false;
        adopt(remote, remote->new_handle);
        remote->is_on_trial = remote->reconnected != NULL;
        if (remote->reconnected)
            remote->reconnected(remote->reconnected_context);
    } else if (log_limit_allows(&remote->log_limit, monotonic_ns())) {
        log_warning("%s", remote->connect_error.text);
    }
    remote->new_handle = NULL;
    wake(remote);
}

static bool is_broken(const struct remote *remote)
{
    return nbd_aio_is_dead(remote->handle) || nbd_aio_is_closed(remote->handle);
}

/* The server's own errors are final. Those of a connection that ends are tried again. */
static void take_answers(struct remote *remote)
{
    bool leaving = false, keeps_metadata = false;
    LIST_FOR_EACH_SAFE (node, &remote->answered) {
        list_remove(node);
        struct command *command = command_of(node);
        bool retry = command->error == ESHUTDOWN || (command->error && is_broken(remote));
        leaving |= retry;
        keeps_metadata |= command->failure && command->error;
        if (retry || !command_note_answer(command))
            list_append(&remote->waiting, node);
        else
            finish(command);
    }
    if (leaving && !is_broken(remote))
        raise_ghost(remote, monotonic_ns());
    if (leaving || is_broken(remote))
        disconnect(remote, "closed the connection");
    else if (keeps_metadata)
        disconnect(remote, "cannot be flushed after a failed write");
}

static uint64_t first_deadline(const struct list *commands)
{
    uint64_t first_ns = LOOP_NEVER;
    LIST_FOR_EACH (node, commands)
        /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it loses track of list_remove. */
        first_ns = min_u64(first_ns, command_of(node)->deadline_ns);
    return first_ns;
}

static void fail_all(struct list *commands, int result)
{
    for (struct list *node; (node = list_pop(commands));) {
        command_of(node)->io->result = result;
        finish(command_of(node));
    }
}

static void report_lost_changes(struct remote *remote)
{
    struct list returned;
    list_init(&returned);
    /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it loses track of list_remove. */
    LIST_FOR_EACH_SAFE (node, &remote->waiting) {
        if (command_of(node)->io->flags & IO_WITNESS)
            continue;
        list_remove(node);
        list_append(&returned, node);
    }
    remote->lost_changes = list_is_empty(&returned);
    fail_all(&returned, -ECONNRESET);
}

static void expire(struct remote *remote, uint64_t now_ns)
{
    if (now_ns >= remote->ghost.until_ns)
        lay_ghost(remote);
    if (first_deadline(&remote->issued) <= now_ns) {
        if (remote->ghost.end == 0)
            lay_ghost(remote);
        raise_ghost(remote, now_ns);
        disconnect(remote, "does not answer");
    }
    struct list late;
    list_init(&late);
    LIST_FOR_EACH_SAFE (node, &remote->waiting) {
        if (command_of(node)->deadline_ns > now_ns)
            continue;
        list_remove(node);
        list_append(&late, node);
    }
    fail_all(&late, -EIO);
}

static bool may_issue(struct command *command)
{
    const struct remote *remote = command->remote;
    if (command->io->flags & IO_WITNESS)
        return true;
    command->awaits_unit = false;
    return !remote->is_on_trial && !is_haunted(remote, command->io) && command_take_unit(command);
}

static void issue_waiting(struct remote *remote)
{
    LIST_FOR_EACH_SAFE (node, &remote->waiting) {
        struct command *command = command_of(node);
        if (!may_issue(command))
            continue;
        list_remove(node);
        list_append(&remote->issued, node);
        if (!command_issue(command)) {
            command->error = EIO;
            list_remove(node);
            list_append(&remote->answered, node);
        }
    }
    if (!list_is_empty(&remote->answered) || is_broken(remote)) {
        ev_io_stop(remote->real->ev, &remote->watcher);
        wake(remote);
    } else {
        watch(remote);
    }
}

static bool has_waiting_change(const struct remote *remote)
{
    LIST_FOR_EACH (node, &remote->waiting)
        if (io_changes_data(command_of(node)->io))
            return true;
    return false;
}

static bool needs_writer(const struct remote *remote)
{
    return remote->address.server && !remote->server_writes && has_waiting_change(remote);
}

static void begin_connect(struct remote *remote)
{
    remote->server_writes = has_waiting_change(remote);
    workers_submit(remote->workers, &remote->connect);
}

static void pump(struct task *task)
{
    struct remote *remote = CONTAINER_OF(task, struct remote, pump);
    uint64_t now_ns = monotonic_ns();
    if (remote->handle)
        take_answers(remote);
    expire(remote, now_ns);
    if (remote->lost_changes)
        report_lost_changes(remote);
    if (remote->handle && !needs_writer(remote))
        issue_waiting(remote);
    else if (list_is_empty(&remote->issued))
        hang_up(remote);
    else
        watch(remote);

    uint64_t due_ns = min_u64(first_deadline(&remote->issued), first_deadline(&remote->waiting));
    if (!remote->handle && !remote->connecting && due_ns != LOOP_NEVER) {
        remote->connecting = now_ns >= remote->next_connect_ns;
        if (remote->connecting)
            begin_connect(remote);
        else
            due_ns = min_u64(due_ns, remote->next_connect_ns);
    }
    if (ev_is_active(&remote->ghost.watcher))
        due_ns = min_u64(due_ns, remote->ghost.until_ns);
    if (due_ns != LOOP_NEVER && (!task_is_pending(&remote->timer) || remote->timer.due_ns > due_ns))
        loop_schedule(&remote->real->loop, &remote->timer, due_ns);
}

static void timer_fired(struct task *task)
{
    wake(CONTAINER_OF(task, struct remote, timer));
}

static void submit(struct device *device, struct io *io)
{
    struct remote *remote = CONTAINER_OF(device, struct remote, device);
    struct command *command = must_calloc(1, sizeof(*command));
    command->remote = remote;
    command->io = io;
    command->deadline_ns = monotonic_ns() + remote->address.timeout_ns;
    list_append(&remote->waiting, &command->link);
    wake(remote);
}

static void close_device(struct device *device)
{
    struct remote *remote = CONTAINER_OF(device, struct remote, device);
    task_cancel(&remote->pump);
    task_cancel(&remote->timer);
    lay_ghost(remote);
    hang_up(remote);
    /* Only the resender's own requests can be left. */
    list_splice(&remote->waiting, &remote->issued);
    list_splice(&remote->waiting, &remote->answered);
    for (struct list *node; (node = list_pop(&remote->waiting));) {
        command_drop_unit(command_of(node));
        free(command_of(node));
    }
    remote->closed = true;
    if (!remote->connecting)
        destroy(remote);
}

struct device *remote_device_new(struct real_loop *real, const struct remote_address *address,
                                 struct nbd_handle *handle)
{
    struct remote *remote = must_calloc(1, sizeof(*remote));
    remote->real = real;
    remote->address = *address;
    remote->address.uri = must_strdup(address->uri);
    remote->device = (struct device){.submit = submit,
                                     .close = close_device,
                                     .loop = &real->loop,
                                     .name = remote->address.uri,
                                     .size_bytes = (uint64_t)nbd_get_size(handle)};
    remote->workers = workers_new(real, 1);
    remote->connect = (struct job){.run = run_connect, .done = connect_done};
    task_init(&remote->pump, pump);
    task_init(&remote->timer, timer_fired);
    list_init(&remote->waiting);
    list_init(&remote->issued);
    list_init(&remote->answered);
    adopt(remote, handle);
    return address->server ? &remote->device : resender_new(&remote->device, UNFLUSHED_BYTES_MAX);
}

void remote_vet_connections(struct device *device, void (*reconnected)(void *context),
                            void *context)
{
    struct remote *remote = remote_of(device);
    remote->reconnected = reconnected;
    remote->reconnected_context = context;
}

uint64_t remote_connection(const struct device *device)
{
    const struct remote *remote = remote_of(device);
    return remote->handle && !is_broken(remote) ? remote->connections : 0;
}

bool remote_cannot_flush(const struct device *device)
{
    return remote_of(device)->cannot_flush;
}

bool remote_is_on_trial(const struct device *device)
{
    return remote_of(device)->is_on_trial;
}

void remote_admit(struct device *device)
{
    struct remote *remote = remote_of(device);
    remote->is_on_trial = false;
    wake(remote);
}

bool remote_rest(struct device *device, bool only_from_writing)
{
    struct remote *remote = device ? remote_of(device) : NULL;
    if (!remote || !remote->address.server || (only_from_writing && !remote->server_writes))
        return true;
    if (remote->connecting || !list_is_empty(&remote->issued) || !list_is_empty(&remote->answered))
        return false;
    hang_up(remote);
    return remote->address.server->stop(remote->address.server, false);
}

uint64_t remote_reach(const struct device *device)
{
    int64_t size =
        device && remote_of(device)->handle ? nbd_get_size(remote_of(device)->handle) : 0;
    return size > 0 ? (uint64_t)size : 0;
}

void remote_set_size(struct device *device, uint64_t size_bytes)
{
    struct remote *remote = remote_of(device);
    device->size_bytes = remote->device.size_bytes = size_bytes;
    if (remote_reach(device) >= size_bytes)
        return;
    if (list_is_empty(&remote->issued))
        hang_up(remote);
    else
        disconnect(remote, "has grown");
    wake(remote);
}

struct own_server *remote_server(const struct device *device)
{
    return remote_of(device)->address.server;
}
