#include "engine/durability/journal.h"

#include <errno.h>
#include <stdlib.h>

#include "common/memory.h"
#include "engine/core/wakeups.h"
#include "engine/durability/snapshot.h"
#include "store/rules.h"

struct client_journal {
    struct client *client;
    bool is_stale;         /* the client's record has changed since it was last appended */
    bool has_record;       /* some version of it was appended */
    bool is_attaching;     /* the record of the last attach is not committed yet */
    bool is_settled;       /* as the next record will say */
    bool may_seem_settled; /* to a recovery */
    bool is_settling, has_changed;
    bool is_waiting, is_stuck;
    struct waiter progress;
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
        &(struct record){.type = type,
                         .entry.client = client->id,
                         .disk = &client->record,
                         .is_settled = type == RECORD_CLIENT && client->journal->is_settled});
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
    /* A short last block is true only of the old size, and stays until the next attach. */
    if (record->size_bytes != client->record.size_bytes) {
        journal_unsettle(client);
        client->journal->has_changed = true;
    }
    client->record = *record;
    client->journal->is_stale = true;
    wake_client(client);
}

/* If the journal cannot be written the client is served all the same, without write-back. */
static void wait_ended(struct waiter *waiter, int result)
{
    struct client *client = CONTAINER_OF(waiter, struct client_journal, progress)->client;
    client->journal->is_waiting = false;
    client->journal->is_stuck = result < 0;
    wake_client(client);
}

static bool push_record(struct client *client, bool commit)
{
    struct engine *engine = client->engine;
    if (client->journal->is_waiting)
        return false;
    if (client->journal->is_stale && store_has_room(engine->store))
        journal_log_record(client);
    bool uncommitted = commit && client->journal->last_sequence > engine->info->committed;
    if (client->journal->is_stuck && engine->info->journal == JOURNAL_UNWRITABLE)
        return true;
    client->journal->is_waiting = client->journal->is_stale || uncommitted;
    if (client->journal->is_stale)
        store_await_room(engine->store, &client->journal->progress);
    else if (uncommitted)
        store_await_commit(engine->store, client->journal->last_sequence,
                           &client->journal->progress);
    return !client->journal->is_waiting;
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

static void append_entry(struct client *client, enum record_type type, struct entry entry)
{
    struct engine *engine = client->engine;
    client->journal->last_sequence =
        store_append(engine->store, &(struct record){.type = type, .entry = entry});
    client->counters.ssd_write_bytes += record_entry_bytes(engine->block_bytes);
}

/* Even if a pair soon replaces it, a crash can bring it back until the next commit. */
static void note_single_copy(struct engine *engine)
{
    engine->exposed_at_seal = max_u64(engine->exposed_at_seal, 1);
    engine->exposed_at_commit = max_u64(engine->exposed_at_commit, 1);
}

void journal_put(struct client *client, slot_id id)
{
    struct entry entry = map_put_entry(&client->map, id);
    if (!entry.has_copy)
        note_single_copy(client->engine);
    snapshot_note_put(client->engine->snapshot, slot_of(&client->map, id));
    append_entry(client, RECORD_PUT, entry);
    client->journal->last_put = client->journal->last_sequence;
}

void journal_clear(struct client *client, slot_id id, sector_mask sectors)
{
    sector_mask dirty = dirty_of(&client->map, id) & ~sectors;
    /* All sectors once it is clean, as recovery may have fallen back to an earlier version. */
    append_entry(client, RECORD_CLEAR,
                 slot_entry(&client->engine->map.slots, id, dirty ? sectors : SECTORS_ALL));
    map_set_dirty(&client->map, id, dirty);
    wake_cleaner(client);
    wake_writers(client);
}

void journal_forget_client(struct client *client)
{
    append_record(client, RECORD_FORGET);
}

void journal_recover_record(struct client *client, const struct record *record)
{
    client->record = *record->disk;
    client->journal->has_record = true;
    client->journal->is_settled = client->journal->may_seem_settled = record->is_settled;
}

void journal_note_attach(struct client *client)
{
    client->record.size_bytes = client->backing->size_bytes;
    client->journal->is_stale = client->journal->is_attaching = true;
    client->journal->has_changed = false;
    wake_saved_index(client->engine);
}

static bool is_unsettling(const struct client_journal *journal)
{
    return journal->may_seem_settled && !journal->is_settled;
}

void journal_advance(struct client *client)
{
    struct client_journal *journal = client->journal;
    if (!push_record(client, journal->is_attaching || is_unsettling(journal)))
        return;
    if (!journal->is_stale && journal->record_sequence <= client->engine->info->committed)
        journal->may_seem_settled = journal->is_settled;
    if (journal->is_attaching)
        wake_cleaner(client);
    journal->is_attaching = false;
}

void journal_unsettle(struct client *client)
{
    struct client_journal *journal = client->journal;
    journal->is_settling = false;
    wake_saved_index(client->engine);
    if (!journal->is_settled)
        return;
    journal->is_settled = false;
    journal->is_stale = true;
    wake_client(client);
}

int journal_permit_change(struct client *client)
{
    struct client_journal *journal = client->journal;
    if (!journal->has_changed)
        journal_unsettle(client);
    journal->has_changed = true;
    if (!journal->may_seem_settled || !RULE(unsettle_before_change))
        return 0;
    if (journal->is_stuck && client->engine->info->journal == JOURNAL_UNWRITABLE)
        return -EIO;
    /* A journal that works again has woken nobody. */
    if (!journal->is_waiting)
        wake_client(client);
    return -EAGAIN;
}

bool journal_awaits_settling(const struct client *client)
{
    const struct client_journal *journal = client->journal;
    return journal->has_record && !journal->is_settled && !journal->has_changed;
}

void journal_note_detach(struct client *client)
{
    client->journal->has_changed = false;
    wake_saved_index(client->engine);
}

void journal_begin_settling(struct client *client)
{
    client->journal->is_settling = true;
}

void journal_end_settling(struct client *client)
{
    struct client_journal *journal = client->journal;
    if (!journal->is_settling || client->state >= CLIENT_FORGETTING)
        return;
    journal->is_settling = false;
    journal->is_settled = journal->may_seem_settled = journal->is_stale = true;
    journal_log_record(client);
}

bool journal_is_settled(const struct client *client)
{
    return client->journal->is_settled;
}

bool journal_commit_record(struct client *client)
{
    return push_record(client, true);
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
    return client->journal->is_waiting || !list_is_empty(&client->journal->unlogged_waiters);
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
    journal->progress.wake = wait_ended;
    journal->room_waiter.wake = room_came;
    list_init(&journal->unlogged_waiters);
    return journal;
}

void journal_free(struct client_journal *journal)
{
    free(journal);
}
