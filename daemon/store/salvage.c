/*
 * Replays the stretches of records that lie behind damage. They are newer than all before them,
 * but name their client only by an id, which may have passed to another disk within a gap. So a
 * record counts only if its id is proven, by the superblock or by a CLIENT record in its stretch.
 */
#include <string.h>

#include "store/replay.h"

struct stretch {
    uint64_t start, end;
    bool is_named[CLIENTS_MAX]; /* a CLIENT or FORGET record has been seen */
    bool is_proven[CLIENTS_MAX];
};

static void forget(struct store *store, unsigned client)
{
    replay_record(store, &(struct record){.type = RECORD_FORGET, .entry.client = (uint16_t)client},
                  true);
}

/* Blocks from before the gap must not follow their id, or their name, to another disk. */
static bool introduce(struct store *store, const struct record *record, bool ids_held)
{
    for (unsigned id = 0; id < CLIENTS_MAX && !ids_held; id++) {
        const struct disk_record *known = store->clients[id];
        if (known && (id == record->entry.client ? store_rebinds(store, record)
                                                 : strcmp(known->name, record->disk->name) == 0))
            forget(store, id);
    }
    return replay_record(store, record, true);
}

/* Finds the stretch's end, and replays the first CLIENT record of each id ahead of its turn. */
static void prove_ids(struct reader *reader, struct stretch *stretch, bool ids_held)
{
    const struct record *record = &reader->record;
    uint64_t limit = reader_limit(reader);
    for (unsigned id = 0; id < CLIENTS_MAX; id++)
        stretch->is_proven[id] = ids_held;
    for (uint32_t length; stretch->end < limit && (length = reader_read(reader, stretch->end));) {
        unsigned id = record->entry.client;
        stretch->end += length;
        if ((record->type != RECORD_CLIENT && record->type != RECORD_FORGET) || id >= CLIENTS_MAX ||
            stretch->is_named[id])
            continue;
        stretch->is_named[id] = true;
        if (record->type == RECORD_FORGET)
            forget(reader->store, id);
        stretch->is_proven[id] =
            record->type == RECORD_FORGET || introduce(reader->store, record, ids_held);
    }
}

/* A record that builds on a destroyed one is refused by the engine, and the rest go on. */
static void replay_stretch(struct reader *reader, const struct stretch *stretch, uint64_t committed)
{
    const struct record *record = &reader->record;
    uint64_t position = stretch->start;
    for (uint32_t length; position < stretch->end && (length = reader_read(reader, position));) {
        if (record->type != RECORD_KEEP && record->entry.client < CLIENTS_MAX &&
            stretch->is_proven[record->entry.client])
            replay_record(reader->store, record, position < committed);
        position += length;
        reader_note_progress(reader, length);
    }
}

void salvage_behind(struct reader *reader, uint64_t position, uint64_t committed)
{
    struct store *store = reader->store;
    const struct superblock *super = &store->root.super;
    /* It can bring back old data, so it runs only at the user's wish. */
    INVARIANT(store->params.salvage);
    bool ids_held = super->reach_bytes && super->rebound <= position;
    uint64_t limit = min_u64(committed, reader_limit(reader));
    while ((position = reader_find(reader, position, limit)) < limit) {
        struct stretch stretch = {.start = position, .end = position};
        prove_ids(reader, &stretch, ids_held);
        replay_stretch(reader, &stretch, committed);
        position = max_u64(stretch.end, position + RECORD_UNIT);
        store->log.end = max_u64(store->log.end, position);
    }
}
