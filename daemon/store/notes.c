/*
 * A note is a record that describes a member or the write budget. The latest one counts, and losing
 * it costs only warmth or a total.
 */
#include "store/private.h"

void notes_take(struct store *store)
{
    store->notes[0] = (struct record){.type = RECORD_BUDGET, .budget = store->info.budget};
    store->note_count = 1;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        if (store->info.members[i].id)
            store->notes[store->note_count++] =
                (struct record){.type = RECORD_MEMBER,
                                .entry.member = (uint8_t)i,
                                .member = store->info.members[i].note};
}

uint64_t notes_bytes(const struct store *store)
{
    return (uint64_t)store->note_count * RECORD_ENTRY_BYTES_MAX;
}

void notes_replay(struct store *store, const struct record *record)
{
    if (record->type == RECORD_BUDGET)
        store->info.budget = record->budget;
    else if (record->entry.member < CACHE_DEVICES_MAX)
        store->info.members[record->entry.member].note = record->member;
}
