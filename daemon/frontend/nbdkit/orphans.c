#include "frontend/nbdkit/orphans.h"

#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/memory.h"
#include "frontend/nbdkit/hatch.h"

#define RETURN_PATIENCE_NS (5 * NS_PER_S)
#define EXIT_PATIENCE_MS 200

enum orphan_state {
    ORPHAN_RETURNING,
    ORPHAN_RESENDING,
    ORPHAN_SETTLED
};

struct orphan {
    struct list link;
    struct orphans *owner;
    struct hatch_name name;
    struct channel channel;
    enum orphan_state state;
    bool has_known_pid; /* it is in our pid namespace, under the id in its name */
    bool was_kept_waiting;
    struct task deadline;
};

static struct orphan *orphan_of(struct list *node)
{
    return CONTAINER_OF(node, struct orphan, link);
}

static void advance_to(struct orphan *orphan, enum orphan_state state)
{
    if (orphan->state == ORPHAN_RETURNING && state > ORPHAN_RETURNING)
        connections_note_returned(orphan->owner->connections);
    if (orphan->state < ORPHAN_SETTLED && state == ORPHAN_SETTLED)
        connections_note_resent(orphan->owner->connections);
    orphan->state = state > orphan->state ? state : orphan->state;
    if (orphan->state == ORPHAN_SETTLED)
        task_cancel(&orphan->deadline);
}

static bool has_hung_up(int door, int patience_ms)
{
    return poll(&(struct pollfd){.fd = door}, 1, patience_ms) > 0;
}

/* Without its door and its hatch, one that does not listen can reach no daemon any more. */
static void dismiss(int door, const struct hatch_name *name, bool has_known_pid)
{
    hatch_remove(name);
    if (has_known_pid && !has_hung_up(door, 0))
        kill(name->pid, SIGKILL);
    send(door, &(struct door_notice){.kind = DOOR_QUIT}, sizeof(struct door_notice), MSG_NOSIGNAL);
    has_hung_up(door, EXIT_PATIENCE_MS);
}

static void end(struct orphan *orphan)
{
    dismiss(orphan->channel.door.fd, &orphan->name, orphan->has_known_pid);
    advance_to(orphan, ORPHAN_SETTLED);
    channel_close(&orphan->channel);
    list_remove(&orphan->link);
    free(orphan);
}

static void on_hang_up(struct channel *channel)
{
    end(CONTAINER_OF(channel, struct orphan, channel));
}

static void on_notice(struct channel *channel, struct door_notice notice, pid_t sender)
{
    struct orphan *orphan = CONTAINER_OF(channel, struct orphan, channel);
    if (notice.kind == DOOR_HELLO && notice.value != DOOR_VERSION) {
        log_warning("client %s: its nbdkit is of another release; ending its connections",
                    orphan->name.client);
        end(orphan);
    } else if (notice.kind == DOOR_HELLO) {
        orphan->has_known_pid = sender == orphan->name.pid;
    } else if (notice.kind == DOOR_LINKED && orphan->state == ORPHAN_RETURNING) {
        /* Any earlier, a shorter timeout would cut this very return short. */
        channel_set_timeout(channel, orphan->owner->timeout_ns);
        advance_to(orphan, ORPHAN_RESENDING);
        orphan->was_kept_waiting = true;
    } else if (notice.kind == DOOR_ALIVE && orphan->state == ORPHAN_RESENDING) {
        orphan->was_kept_waiting = true;
    } else if (notice.kind == DOOR_SETTLED) {
        advance_to(orphan, ORPHAN_SETTLED);
    }
}

static void allow_time(struct orphan *orphan)
{
    loop_schedule(&orphan->owner->connections->params.real->loop, &orphan->deadline,
                  monotonic_ns() + RETURN_PATIENCE_NS);
}

/* It is not to blame while the disk opens, nor while it waits for answers, nor just after. */
static void check_return(struct task *task)
{
    struct orphan *orphan = CONTAINER_OF(task, struct orphan, deadline);
    bool was_kept_waiting = orphan->was_kept_waiting;
    orphan->was_kept_waiting =
        orphan->owner->connections->waiting_count || orphan->owner->is_suspended;
    if (orphan->was_kept_waiting || was_kept_waiting) {
        allow_time(orphan);
        return;
    }
    log_warning("client %s: its nbdkit from before the restart does not answer; ending its "
                "connections",
                orphan->name.client);
    end(orphan);
}

static void adopt(void *context, const struct hatch_name *name, int door)
{
    struct orphans *orphans = context;
    struct orphan *orphan = must_calloc(1, sizeof(*orphan));
    orphan->owner = orphans;
    orphan->name = *name;
    orphan->channel.on_notice = on_notice;
    orphan->channel.on_hang_up = on_hang_up;
    if (channel_adopt(&orphan->channel, orphans->connections, door) < 0) {
        dismiss(door, name, false);
        close(door);
        free(orphan);
        return;
    }
    list_append(&orphans->list, &orphan->link);
    connections_expect_return(orphans->connections);
    task_init(&orphan->deadline, check_return);
    allow_time(orphan);
}

void orphans_adopt(struct orphans *orphans, struct connections *connections, const char *directory)
{
    *orphans = (struct orphans){.connections = connections};
    list_init(&orphans->list);
    hatch_visit_all(directory, connections->name, adopt, orphans);
    /*
     * After a restart in place they are our children. libev reaps every child on this signal, but
     * has missed it for those that ended before the loop was made.
     */
    ev_feed_signal_event(connections->params.real->ev, SIGCHLD);
}

void orphans_follow_tcp(struct orphans *orphans, uint32_t tcp_mark)
{
    LIST_FOR_EACH_SAFE (node, &orphans->list)
        if (orphan_of(node)->name.tcp_mark && orphan_of(node)->name.tcp_mark != tcp_mark)
            end(orphan_of(node));
}

void orphans_set_timeout(struct orphans *orphans, uint64_t timeout_ns)
{
    orphans->timeout_ns = timeout_ns;
    LIST_FOR_EACH (node, &orphans->list)
        if (orphan_of(node)->state != ORPHAN_RETURNING)
            channel_set_timeout(&orphan_of(node)->channel, timeout_ns);
}

void orphans_set_suspended(struct orphans *orphans, bool is_suspended)
{
    orphans->is_suspended = is_suspended;
    LIST_FOR_EACH (node, &orphans->list)
        channel_set_suspended(&orphan_of(node)->channel, is_suspended);
}

pid_t orphans_process_id(const struct orphans *orphans)
{
    LIST_FOR_EACH (node, &orphans->list)
        if (orphan_of(node)->has_known_pid && !orphan_of(node)->name.tcp_mark)
            return orphan_of(node)->name.pid;
    return 0;
}

void orphans_end(struct orphans *orphans)
{
    LIST_FOR_EACH_SAFE (node, &orphans->list)
        end(orphan_of(node));
}

static void turn_away(void *context, const struct hatch_name *name, int door)
{
    (void)context;
    dismiss(door, name, false);
    close(door);
}

void orphans_end_unadopted(const char *directory, const char *client)
{
    hatch_visit_all(directory, client, turn_away, NULL);
}
