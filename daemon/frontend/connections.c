#include "frontend/connections.h"

#include <errno.h>
#include <stdio.h>

#define CONNECTIONS_MAX 256U

static struct connection *connection_of(struct list *node)
{
    return CONTAINER_OF(node, struct connection, link);
}

static void tell_change(struct task *task)
{
    struct connections *set = CONTAINER_OF(task, struct connections, change);
    set->params.on_change(set);
}

static void note_change(struct connections *set)
{
    loop_schedule(&set->params.real->loop, &set->change, 0);
}

void connections_open(struct connections *set, const struct connections_params *params,
                      const char *name, bool read_only)
{
    *set = (struct connections){
        .params = *params, .read_only = read_only, .is_open = true, .is_paused = true};
    snprintf(set->name, sizeof(set->name), "%s", name);
    list_init(&set->waiting);
    list_init(&set->admitted);
    writers_init(&set->writers, set->name, &set->log_limit);
    task_init(&set->change, tell_change);
}

void connections_set_client(struct connections *set, struct client *client)
{
    INVARIANT(set->admitted_count == 0);
    set->client = client;
}

void connections_pause(struct connections *set)
{
    set->is_paused = true;
}

void connections_pause_if_unused(struct connections *set)
{
    set->is_paused |= set->admitted_count == 0;
}

static void admit(struct connection *connection)
{
    struct connections *set = connection->set;
    if (!connection->ops->greet(connection)) {
        connection->ops->refuse(connection, NULL);
        return;
    }
    connection->is_admitted = true;
    list_remove(&connection->link);
    set->waiting_count--;
    list_append(&set->admitted, &connection->link);
    set->admitted_count++;
    note_change(set);
}

void connections_admit(struct connections *set)
{
    set->is_paused = false;
    if (!set->is_open)
        return;
    LIST_FOR_EACH_SAFE (node, &set->waiting)
        admit(connection_of(node));
}

void connections_refuse(struct connections *set, const char *why)
{
    if (!set->is_open)
        return;
    LIST_FOR_EACH_SAFE (node, &set->waiting)
        connection_of(node)->ops->refuse(connection_of(node), why);
}

void connections_drop(struct connections *set)
{
    if (!set->is_open)
        return;
    LIST_FOR_EACH_SAFE (node, &set->admitted)
        connection_of(node)->ops->drop(connection_of(node));
}

void connections_close(struct connections *set)
{
    if (!set->is_open)
        return;
    connections_refuse(set, NULL);
    for (struct list *node; (node = list_pop(&set->admitted));) {
        struct connection *connection = connection_of(node);
        task_cancel(&connection->retry);
        connection->set = NULL;
        connection->ops->drop(connection);
    }
    set->admitted_count = 0;
    writers_vacate(&set->writers, true);
    task_cancel(&set->change);
    set->is_open = false;
}

bool connections_may_log(struct connections *set)
{
    return log_limit_allows(&set->log_limit, monotonic_ns());
}

bool connections_have_room(struct connections *set)
{
    if (set->admitted_count + set->waiting_count < CONNECTIONS_MAX)
        return true;
    if (connections_may_log(set))
        log_warning("client %s has %u connections and takes no more", set->name, CONNECTIONS_MAX);
    return false;
}

void connections_expect_return(struct connections *set)
{
    set->returning_count++;
    set->resending_count++;
}

static void retry_all(struct connections *set)
{
    LIST_FOR_EACH (node, &set->admitted)
        loop_schedule(&set->params.real->loop, &connection_of(node)->retry, 0);
}

void connections_note_returned(struct connections *set)
{
    set->returning_count--;
    retry_all(set);
    note_change(set);
}

void connections_note_resent(struct connections *set)
{
    set->resending_count--;
    retry_all(set);
}

static void retry(struct task *task)
{
    struct connection *connection = CONTAINER_OF(task, struct connection, retry);
    connection->ops->retry(connection);
}

void connections_add(struct connections *set, struct connection *connection,
                     const struct connection_ops *ops)
{
    *connection = (struct connection){.ops = ops, .set = set};
    task_init(&connection->retry, retry);
    list_append(&set->waiting, &connection->link);
    set->waiting_count++;
    if (set->is_paused || !set->client)
        note_change(set);
    else
        admit(connection);
}

/* When the writer's last connection ends, those that wait to write may try at once. */
static void hand_over_writing(struct connections *set)
{
    LIST_FOR_EACH (node, &set->admitted) {
        struct connection *connection = connection_of(node);
        if (writers_is_writer(&set->writers, connection->ops->origin(connection)))
            return;
    }
    writers_vacate(&set->writers, set->admitted_count == 0);
    LIST_FOR_EACH (node, &set->admitted) {
        struct connection *connection = connection_of(node);
        if (connection->handover_deadline_ns)
            loop_schedule(&set->params.real->loop, &connection->retry, 0);
        connection->handover_deadline_ns = 0;
    }
}

void connection_remove(struct connection *connection)
{
    struct connections *set = connection->set;
    if (!set)
        return;
    task_cancel(&connection->retry);
    list_remove(&connection->link);
    if (connection->is_admitted) {
        set->admitted_count--;
        hand_over_writing(set);
    } else {
        set->waiting_count--;
    }
    note_change(set);
}

void connection_recall_writer(struct connection *connection)
{
    struct connections *set = connection->set;
    if (!set->read_only && !set->writers.has_writer)
        writers_check_change(&set->writers, connection->ops->origin(connection),
                             &connection->handover_deadline_ns);
}

static void find_former_writer(struct connections *set)
{
    LIST_FOR_EACH (node, &set->admitted) {
        struct connection *connection = connection_of(node);
        if (connection->ops->was_writer && connection->ops->was_writer(connection))
            connection_recall_writer(connection);
    }
}

static bool awaits_old_changes(struct connection *connection)
{
    const struct connections *set = connection->set;
    return set->returning_count ||
           (set->resending_count &&
            !(connection->ops->has_returned && connection->ops->has_returned(connection)));
}

int connection_check_change(struct connection *connection)
{
    struct connections *set = connection->set;
    /* A read-only disk has no writer, because the engine refuses every change to it. */
    if (set->read_only)
        return 0;
    if (awaits_old_changes(connection))
        return EAGAIN;
    if (!set->writers.has_writer)
        find_former_writer(set);
    bool had_conflict = set->writers.has_conflict;
    int error = writers_check_change(&set->writers, connection->ops->origin(connection),
                                     &connection->handover_deadline_ns);
    if (error == EAGAIN)
        loop_schedule(&set->params.real->loop, &connection->retry,
                      connection->handover_deadline_ns);
    if (set->writers.has_conflict != had_conflict)
        note_change(set);
    return error;
}
