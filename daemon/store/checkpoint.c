/*
 * A checkpoint frees the journal area. It lists every client and dirty block again, a little in
 * each turn and between new records. Then it commits, and moves the log's tail to where the list
 * began. Until the superblocks say so, recovery still starts from the old tail.
 *
 *   IDLE    --checkpoint_begin--> CLIENTS
 *   CLIENTS --list_clients------> ENTRIES
 *   ENTRIES --list_entries------> COMMIT
 *   COMMIT  --move_root---------> ROOT
 *   ROOT    --finish------------> IDLE
 *
 * No other record is appended while the clients are listed, so each entry follows its client.
 */
#include "store/private.h"

/* A longer log would only slow recovery; a shorter one would wear the flash with checkpoints. */
#define LOG_WORTH_FREEING_BYTES (64 * MIB)
#define LOG_TO_CHECKPOINT_RATIO 4
#define ENTRIES_PER_TURN 2048U

_Static_assert(RECORD_ENTRY_BYTES_MAX <= 2 * RECORD_UNIT, "an entry's length divides a sector");

static uint64_t bytes_beside_entries(const struct store *store)
{
    return store->client_bytes + notes_bytes(store) + UINT64_C(3) * PAGE_BYTES;
}

/* Padding wastes at most one entry in a page. */
static uint64_t bytes_per_64_entries(const struct store *store)
{
    return UINT64_C(65) * record_entry_bytes(store->info.block_bytes);
}

uint64_t checkpoint_bytes(const struct store *store)
{
    uint64_t dirty = store->hooks.dirty_blocks(store->hooks.context);
    return bytes_beside_entries(store) + dirty * bytes_per_64_entries(store) / 64;
}

uint64_t store_dirty_capacity(const struct store *store)
{
    /* Known clients may come back with longer paths while the cache is full of dirty blocks. */
    uint64_t share = store->log.journal_bytes / JOURNAL_SHARES;
    uint64_t taken = bytes_beside_entries(store) + share / 32;
    return share > taken ? (share - taken) * 64 / bytes_per_64_entries(store) : 0;
}

uint64_t store_client_cost(const struct store *store, const struct disk_record *disk)
{
    return checkpoint_client_bytes(disk) / record_entry_bytes(store->info.block_bytes);
}

static bool is_due(const struct store *store)
{
    uint64_t used = store->log.end - store->log.tail;
    uint64_t allowed = store->log.journal_bytes / JOURNAL_SHARES * 3 - LOG_SLACK_BYTES;
    return used >= allowed / 5 * 4 || (used >= LOG_WORTH_FREEING_BYTES &&
                                       used >= LOG_TO_CHECKPOINT_RATIO * checkpoint_bytes(store));
}

static void list_record(struct store *store, const struct record *record)
{
    uint64_t before = store->log.end;
    log_append(store, record);
    store->checkpoint.own_bytes += store->log.end - before;
}

void checkpoint_begin(struct store *store)
{
    /* Only a rewrite may abandon a checkpoint. */
    INVARIANT(store->checkpoint.stage == CHECKPOINT_IDLE || store->rewrite.active);
    log_pad(store);
    store->checkpoint = (struct checkpoint){.stage = CHECKPOINT_CLIENTS, .start = store->log.end};
    store->hooks.snapshot_begin(store->hooks.context, store->rewrite.active);
    /* Each attempt at a rewrite has to write the same bytes, so its notes were taken before. */
    if (!store->rewrite.active)
        notes_take(store);
    for (unsigned i = 0; i < store->note_count; i++)
        list_record(store, &store->notes[i]);
}

/* Half the buffer stays free for new records. */
static bool may_list_more(const struct store *store)
{
    return store->log.end - store->log.base < LOG_BUFFER_BYTES / 2;
}

/*
 * A read may mark a block as bad between two attempts at a rewrite. An entry that lies at a
 * multiple of its length is within one sector, so a power loss leaves one of its two versions
 * whole.
 */
static void align_entries(struct store *store)
{
    while (store->log.end % record_entry_bytes(store->info.block_bytes))
        list_record(store, &(struct record){.type = RECORD_COMMIT});
}

static void list_clients(struct store *store)
{
    struct checkpoint *checkpoint = &store->checkpoint;
    for (; checkpoint->next_client < CLIENTS_MAX; checkpoint->next_client++) {
        struct disk_record *disk = store->clients[checkpoint->next_client];
        if (!disk)
            continue;
        if (!may_list_more(store))
            return;
        list_record(store,
                    &(struct record){.type = RECORD_CLIENT,
                                     .entry.client = (uint16_t)checkpoint->next_client,
                                     .disk = disk,
                                     .is_settled = store->is_settled[checkpoint->next_client]});
    }
    if (store->rewrite.active)
        align_entries(store);
    checkpoint->stage = CHECKPOINT_ENTRIES;
}

static void list_entries(struct store *store)
{
    struct record record = {.type = RECORD_PUT};
    for (unsigned i = 0; i < ENTRIES_PER_TURN && may_list_more(store); i++) {
        if (!store->hooks.snapshot_next(store->hooks.context, &record.entry)) {
            /* The extra record makes the checkpoint end after any commit that has begun. */
            list_record(store, &(struct record){.type = RECORD_COMMIT,
                                                .committed = store->commit.done_position});
            store->checkpoint.end = store->log.end;
            store->checkpoint.stage = CHECKPOINT_COMMIT;
            store->commit.wanted = true;
            return;
        }
        list_record(store, &record);
    }
}

static void move_root(struct store *store)
{
    uint32_t members = store->log.mirrors;
    uint64_t committed = store->checkpoint.end;
    INVARIANT(store->root.io.pending == 0);
    INVARIANT(store->checkpoint.start % PAGE_BYTES == 0 && store->checkpoint.start < committed);
    INVARIANT(committed <= store->log.written || !RULE(commit_before_root));
    if (store->rewrite.active)
        members |= store_present_members(store) & ~store->rewrite.excluded;
    else
        committed = max_u64(committed, store->anchor.position);
    root_begin(store, members, store->checkpoint.start, committed);
    store->checkpoint.stage = CHECKPOINT_ROOT;
}

static bool finish(struct store *store)
{
    uint32_t failed = store->root.failed;
    store_fail_members(store, failed & ~store->log.mirrors, "write its superblock");
    if (failed & store->log.mirrors) {
        rewrite_request(store, failed & store->log.mirrors);
        return false;
    }
    /* The tail only moves on, and only to where the superblocks say that the log starts. */
    INVARIANT(store->log.tail <= store->checkpoint.start);
    INVARIANT(store->root.super.log.start == store->checkpoint.start);
    store->log.tail = store->checkpoint.start;
    store->anchor.position = store->root.super.log.end;
    store->checkpoint = (struct checkpoint){.stage = CHECKPOINT_IDLE};
    store->info.checkpoints++;
    return true;
}

bool checkpoint_advance(struct store *store)
{
    struct checkpoint *checkpoint = &store->checkpoint;
    if (checkpoint->stage == CHECKPOINT_IDLE && is_due(store) && log_buffer_has_room(&store->log))
        checkpoint_begin(store);
    if (checkpoint->stage == CHECKPOINT_CLIENTS)
        list_clients(store);
    if (checkpoint->stage == CHECKPOINT_ENTRIES)
        list_entries(store);
    if (checkpoint->stage == CHECKPOINT_COMMIT && store->commit.stage != COMMIT_ANCHORING &&
        (store->commit.done_position >= checkpoint->end || !RULE(commit_before_root)))
        move_root(store);
    return checkpoint->stage == CHECKPOINT_ROOT && root_advance(store) && finish(store);
}
