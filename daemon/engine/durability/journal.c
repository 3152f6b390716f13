#include "engine/durability/journal.h"

#include <errno.h>
#include <stdlib.h>

#include "common/memory.h"
#include "engine/core/wakeups.h"
#include "engine/durability/snapshot.h"
#include "store/rules.h"

struct client_journal {
    struct client *client;
    bool is_stale;     /* the client's record has changed since it was last appended */
    bool has_record;   /* some version of it was appended */
    bool is_attaching; /* the record of the last attach is not committed yet */
    bool is_settling, is_stuck;
    struct waiter settling;
    struct list unlogged_waiters; /* for a record that has no room in the journal yet */
    struct waiter room_waiter;    /* waits for that room on their behalf */
    uint64_t record_sequence;     /* of its newest CLIENT */
    uint64_t last_put;            /* of its newest PUT */
    uint64_t last_sequence;       /* of its newest record of any type */
};

static void append_record(struct client *client, enum record_type type)
{
    client->journal->last_sequence = store_append(
        client->engine->store,
        &(struct record){.type = type, .entry.client = client->id, .disk = &client->record});
    client->journal->record_sequence = client->journal->last_sequence;
}

void journal_log_record(struct client *client)
{
    if (client->journal->is_stale && client->state < CLIENT_FORGETTING)
        append_record(client, RECORD_CLIENT);
    client->journal->has_record |= client->journal->is_stale;
    client->journal->is_stale = false;
}

void client_set_record(struct client *client, const struct disk_record *record)
{
    client->record = *record;
    client->journal->is_stale = true;
    wake_client(client);
}

/* If the journal cannot be written the client is served all the same, without write-back. */
static void settling_ended(struct waiter *waiter, int result)
{
    struct client *client = CONTAINER_OF(waiter, struct client_journal, settling)->client;
    client->journal->is_settling = false;
    client->journal->is_stuck = result < 0;
    wake_client(client);
}

static bool settle(struct client *client, bool commit)
{
    struct engine *engine = client->engine;
    if (client->journal->is_settling)
        return false;
    if (client->journal->is_stale && store_has_room(engine->store))
        journal_log_record(client);
    bool uncommitted = commit && client->journal->last_sequence > engine->info->committed;
    if (client->journal->is_stuck && engine->info->journal == JOURNAL_UNWRITABLE)
        return true;
    client->journal->is_settling = client->journal->is_stale || uncommitted;
    if (client->journal->is_stale)
        store_await_room(engine->store, &client->journal->settling);
    else if (uncommitted)
        store_await_commit(engine->store, client->journal->last_sequence,
                           &client->journal->settling);
    return !client->journal->is_settling;
}

static void await_commit(struct client *client, struct waiter *waiter)
{
    journal_log_record(client);
    store_await_commit(client->engine->store,
                       RULE(record_commits_before_wake) ? client->journal->record_sequence : 0,
                       waiter);
}

static void room_came(struct waiter *room_waiter, int result)
{
    struct client *client = CONTAINER_OF(room_waiter, struct client_journal, room_waiter)->client;
    if (client->engine->closing)
        return;
    wake_client(client);
    if (client->state >= CLIENT_FORGETTING)
        result = -ECANCELED;
    if (result < 0) {
        waiters_wake(&client->journal->unlogged_waiters, UINT64_MAX, result);
        return;
    }
    for (struct list *node; (node = list_pop(&client->journal->unlogged_waiters));)
        await_commit(client, waiter_of(node));
}

void client_await_record(struct client *client, struct waiter *waiter)
{
    struct store *store = client->engine->store;
    if (client->engine->closing)
        return;
    if (!client->journal->is_stale ||
        (store_has_room(store) && client->state < CLIENT_FORGETTING)) {
        await_commit(client, waiter);
        return;
    }
    if (list_is_empty(&client->journal->unlogged_waiters))
        store_await_room(store, &client->journal->room_waiter);
    list_append(&client->journal->unlogged_waiters, &waiter->link);
}

static void append_entry(struct client *client, enum record_type type, slot_id id,
                         sector_mask sectors)
{
    struct engine *engine = client->engine;
    struct entry entry = type == RECORD_PUT ? map_put_entry(&client->map, id)
                                            : slot_entry(&engine->map.slots, id, sectors);
    client->journal->last_sequence =
        store_append(engine->store, &(struct record){.type = type, .entry = entry});
    client->counters.ssd_write_bytes += record_entry_bytes(engine->block_bytes);
}

void journal_put(struct client *client, slot_id id)
{
    snapshot_note_put(client->engine->snapshot, slot_of(&client->map, id));
    append_entry(client, RECORD_PUT, id, dirty_of(&client->map, id));
    client->journal->last_put = client->journal->last_sequence;
}

void journal_clear(struct client *client, slot_id id, sector_mask sectors)
{
    sector_mask dirty = dirty_of(&client->map, id) & ~sectors;
    /* All sectors once it is clean, as recovery may have fallen back to an earlier version. */
    append_entry(client, RECORD_CLEAR, id, dirty ? sectors : SECTORS_ALL);
    map_set_dirty(&client->map, id, dirty);
    wake_cleaner(client);
    wake_writers(client);
}

void journal_forget_client(struct client *client)
{
    append_record(client, RECORD_FORGET);
}

void journal_recover_record(struct client *client, const struct disk_record *record)
{
    client->record = *record;
    client->journal->has_record = true;
}

void journal_note_attach(struct client *client)
{
    client->record.size_bytes = client->backing->size_bytes;
    client->journal->is_stale = client->journal->is_attaching = true;
}

void journal_advance(struct client *client)
{
    struct client_journal *journal = client->journal;
    if (settle(client, journal->is_attaching) && journal->is_attaching) {
        journal->is_attaching = false;
        wake_cleaner(client);
    }
}

bool journal_commit_record(struct client *client)
{
    return settle(client, true);
}

bool journal_allows_io(const struct client *client)
{
    return client->backing && !client->journal->is_attaching;
}

bool journal_has_record(const struct client *client)
{
    return client->journal->has_record;
}

bool journal_is_record_stale(const struct client *client)
{
    return client->journal->is_stale;
}

bool journal_has_waiters(const struct client *client)
{
    return client->journal->is_settling || !list_is_empty(&client->journal->unlogged_waiters);
}

uint64_t journal_last_sequence(const struct client *client)
{
    return client->journal->last_sequence;
}

bool journal_is_committed(const struct client *client)
{
    return client->journal->last_sequence <= client->engine->info->committed;
}

bool journal_is_data_committed(const struct client *client)
{
    return client->journal->last_put <= client->engine->info->committed;
}

struct client_journal *journal_new(struct client *client, const struct disk_record *record)
{
    struct client_journal *journal = must_calloc(1, sizeof(*journal));
    client->record = *record;
    journal->client = client;
    journal->settling.wake = settling_ended;
    journal->room_waiter.wake = room_came;
    list_init(&journal->unlogged_waiters);
    return journal;
}

void journal_free(struct client_journal *journal)
{
    free(journal);
}
