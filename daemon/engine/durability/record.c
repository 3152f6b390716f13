/*
 * Gets a client's record into the journal. Room there is made by checkpoints, which use only the
 * cache devices, so nothing here ever waits for a backing disk.
 */
#include <errno.h>

#include "engine/private.h"

void record_append(struct client *client, enum record_type type)
{
    client->last_sequence = store_append(
        client->engine->store,
        &(struct record){.type = type, .entry.client = client->id, .disk = &client->record});
    client->record_sequence = client->last_sequence;
}

void client_log_record(struct client *client)
{
    if (client->record_is_stale && client->phase < CLIENT_FORGETTING)
        record_append(client, RECORD_CLIENT);
    client->record_is_logged |= client->record_is_stale;
    client->record_is_stale = false;
}

void client_set_record(struct client *client, const struct disk_record *record)
{
    client->record = *record;
    client->record_is_stale = true;
    client_wake(client);
}

/* If the journal cannot be written the client is served all the same, without write-back. */
static void settling_ended(struct waiter *waiter, int result)
{
    struct client *client = CONTAINER_OF(waiter, struct client, record_waiter);
    client->record_waits = false;
    client->record_is_stuck = result < 0;
    client_wake(client);
}

bool record_settle(struct client *client, bool commit)
{
    struct engine *engine = client->engine;
    if (client->record_waits)
        return false;
    if (client->record_is_stale && store_has_room(engine->store))
        client_log_record(client);
    bool uncommitted = commit && client->last_sequence > engine->info->committed;
    if (client->record_is_stuck && engine->info->journal == JOURNAL_UNWRITABLE)
        return true;
    client->record_waits = client->record_is_stale || uncommitted;
    if (client->record_is_stale)
        store_await_room(engine->store, &client->record_waiter);
    else if (uncommitted)
        store_await_commit(engine->store, client->last_sequence, &client->record_waiter);
    return !client->record_waits;
}

static void await_commit(struct client *client, struct waiter *waiter)
{
    client_log_record(client);
    store_await_commit(client->engine->store,
                       RULE(record_commits_before_wake) ? client->record_sequence : 0, waiter);
}

static void room_came(struct waiter *room_waiter, int result)
{
    struct client *client = CONTAINER_OF(room_waiter, struct client, record_room_waiter);
    if (client->engine->closing)
        return;
    client_wake(client);
    if (client->phase >= CLIENT_FORGETTING)
        result = -ECANCELED;
    if (result < 0) {
        waiters_wake(&client->unlogged_waiters, UINT64_MAX, result);
        return;
    }
    for (struct list *node; (node = list_pop(&client->unlogged_waiters));)
        await_commit(client, waiter_of(node));
}

void client_await_record(struct client *client, struct waiter *waiter)
{
    struct store *store = client->engine->store;
    if (client->engine->closing)
        return;
    if (!client->record_is_stale || (store_has_room(store) && client->phase < CLIENT_FORGETTING)) {
        await_commit(client, waiter);
        return;
    }
    if (list_is_empty(&client->unlogged_waiters))
        store_await_room(store, &client->record_room_waiter);
    list_append(&client->unlogged_waiters, &waiter->link);
}

void record_init(struct client *client, const struct disk_record *record)
{
    client->record = *record;
    client->record_waiter.wake = settling_ended;
    client->record_room_waiter.wake = room_came;
    list_init(&client->unlogged_waiters);
}
