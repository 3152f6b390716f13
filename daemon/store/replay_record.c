/*
 * Hands one recovered record to the engine. The record was read from a device, so each number in it
 * is checked against its limit, and a bad one is refused and never asserted.
 */
#include "store/replay.h"

static bool has_slot(const struct store_info *info, unsigned member, uint32_t place)
{
    return member < CACHE_DEVICES_MAX &&
           geometry_has_slot(&info->members[member].geometry, place, info->block_bytes);
}

/* A device that returns with old contents may be from before it grew. The other copy stands. */
static struct record without_outgrown_copy(const struct store_info *info, struct record record)
{
    struct entry *entry = &record.entry;
    if (!entry->has_copy || entry->member >= CACHE_DEVICES_MAX ||
        entry->copy_member >= CACHE_DEVICES_MAX)
        return record;
    if (info->members[entry->member].is_behind && !has_slot(info, entry->member, entry->slot)) {
        entry->member = entry->copy_member;
        entry->slot = entry->copy_slot;
        entry->has_copy = false;
    } else if (info->members[entry->copy_member].is_behind &&
               !has_slot(info, entry->copy_member, entry->copy_slot)) {
        entry->has_copy = false;
    }
    return record;
}

static bool replay_checked(struct store *store, const struct record *record, bool committed)
{
    const struct entry *entry = &record->entry;
    if (record->type == RECORD_PAD || record->type == RECORD_COMMIT)
        return true;
    if (record->type == RECORD_MEMBER || record->type == RECORD_BUDGET) {
        notes_replay(store, record);
        return true;
    }
    if (entry->client >= CLIENTS_MAX || entry->block >= DISK_BYTES_MAX / store->info.block_bytes)
        return false;
    if ((record->type == RECORD_PUT || record->type == RECORD_KEEP) &&
        (entry->sectors == 0 || !has_slot(&store->info, entry->member, entry->slot)))
        return false;
    if (entry->has_copy && (entry->copy_member == entry->member ||
                            !has_slot(&store->info, entry->copy_member, entry->copy_slot)))
        return false;
    struct record believed = *record;
    believed.is_settled &= committed;
    if (!store->hooks.replay(store->hooks.context, &believed, committed))
        return false;
    if (record->type == RECORD_CLIENT || record->type == RECORD_FORGET)
        store_note_client(store, &believed);
    return true;
}

bool replay_record(struct store *store, const struct record *record, bool committed)
{
    struct record usable = without_outgrown_copy(&store->info, *record);
    return replay_checked(store, &usable, committed);
}
