#include "engine/recovery/recover.h"

#include <errno.h>

#include "engine/client/life.h"
#include "engine/devices/newcomer.h"
#include "engine/durability/journal.h"
#include "engine/recovery/migrate.h"
#include "engine/recovery/repair.h"
#include "engine/saved/loader.h"
#include "store/rules.h"

static slot_id slot_named(const struct engine *engine, const struct entry *entry)
{
    /* The store refuses a record that names a slot which does not exist. */
    return slot_in(&engine->map.slots, entry->member, entry->slot);
}

static slot_id take_slot(struct engine *engine, const struct entry *entry)
{
    slot_id id = slot_named(engine, entry);
    slot_recover(&engine->map.slots, id);
    slot_at(&engine->map.slots, id)->checksum = entry->checksum;
    return id;
}

/* The same block, with the roles of its two slots exchanged. */
static struct entry swapped(const struct entry *entry)
{
    struct entry other = *entry;
    other.member = entry->copy_member;
    other.slot = entry->copy_slot;
    other.copy_member = entry->member;
    other.copy_slot = entry->slot;
    return other;
}

static slot_id copy_named(const struct engine *engine, const struct entry *entry)
{
    return entry->has_copy ? slot_in(&engine->map.slots, entry->copy_member, entry->copy_slot) : 0;
}

/* Only a copy can be repaired in place, so the original is the slot that deserves more trust. */
static struct entry with_present_slots(const struct engine *engine, const struct entry *named)
{
    if (!named->has_copy)
        return *named;
    const struct member *original = &engine->info->members[named->member];
    const struct member *copy = &engine->info->members[named->copy_member];
    bool prefers_copy =
        copy->device && (!original->device || (original->is_behind && !copy->is_behind));
    struct entry entry = prefers_copy ? swapped(named) : *named;
    entry.has_copy = original->device && copy->device;
    return entry;
}

/* Whether the record only says again where the block is, as a checkpoint does. */
static bool is_repeated(const struct client *client, const struct entry *entry)
{
    const struct engine *engine = client->engine;
    slot_id id = map_find(&client->map, entry->block), copy = copy_named(engine, entry);
    return id && slot_of(&client->map, id)->checksum == entry->checksum &&
           original_of(&engine->map.copies, slot_named(engine, entry)) == id &&
           (!copy || original_of(&engine->map.copies, copy) == id);
}

/* False if it is in use. In a damaged journal, the record that freed it may be gone. */
static bool free_for_record(struct engine *engine, slot_id id)
{
    slot_id original = id ? original_of(&engine->map.copies, id) : 0;
    if (original && engine->params.store.salvage)
        map_remove(&engine->by_id[slot_at(&engine->map.slots, original)->client]->map, original);
    return !original || engine->params.store.salvage;
}

/*
 * Gives 0 if either slot has the data, and names the other in `torn` if that has not. A wrong
 * checksum outweighs an unreadable slot: the record was appended after both writes had ended, so it
 * shows a power loss, after which the earlier version may stand.
 */
static int check_uncommitted(struct engine *engine, const struct entry *entry, slot_id *torn)
{
    int result = repair_check_entry(engine, entry);
    if (!entry->has_copy || !RULE(recovery_tries_both_copies))
        return result;
    struct entry copy = swapped(entry);
    int copy_result = repair_check_entry(engine, &copy);
    if (result < 0 && copy_result < 0)
        return result == -EBADMSG ? result : copy_result;
    if (result < 0 || copy_result < 0)
        *torn = slot_named(engine, result < 0 ? entry : &copy);
    return 0;
}

static void map_entry(struct client *client, const struct entry *entry, slot_id torn, bool bad)
{
    struct engine *engine = client->engine;
    slot_id id = take_slot(engine, entry), copy = copy_named(engine, entry);
    slot_id old = map_find(&client->map, entry->block);
    map_insert(&client->map, entry->block, id, old, entry->sectors, entry->sectors);
    if (!old)
        queue_push(&client->map.queues, QUEUE_MAIN, id);
    map_set_lost(&client->map, id, bad);
    if (!copy)
        return;
    slot_recover(&engine->map.slots, copy);
    map_add_copy(&client->map, id, copy);
    if (bad)
        map_set_doubts(&client->map, id, DOUBT_BOTH);
    else if (copy == torn || engine->info->members[entry->copy_member].is_behind)
        map_set_doubts(&client->map, id, DOUBT_COPY);
}

static bool replay_put(struct client *client, const struct entry *named, bool committed)
{
    struct engine *engine = client->engine;
    struct entry entry = with_present_slots(engine, named);
    bool bad = entry.bad || !engine->info->members[entry.member].device;
    slot_id torn = 0;
    if (is_repeated(client, &entry)) {
        slot_id id = map_find(&client->map, entry.block), copy = copy_of(&engine->map.copies, id);
        if (copy && copy_doubts(&engine->map.copies, copy) == DOUBT_COPY)
            torn = copy;
        map_remove(&client->map, id);
    } else if (!free_for_record(engine, slot_named(engine, &entry)) ||
               !free_for_record(engine, copy_named(engine, &entry))) {
        return false;
    } else if (!committed && !bad && RULE(recovery_checks_data)) {
        /* Cut short by a power loss, so the earlier version stands. Unreadable is not the same. */
        int result = check_uncommitted(engine, &entry, &torn);
        if (result == -EBADMSG)
            return true;
        bad = result < 0;
    }
    if (entry.has_copy && torn == slot_named(engine, &entry))
        entry = swapped(&entry);
    map_entry(client, &entry, torn, bad);
    return true;
}

/* The list comes after the log, so nothing looks a block up until recover_finish. */
static bool replay_keep(struct client *client, const struct entry *entry)
{
    struct engine *engine = client->engine;
    slot_id id = slot_named(engine, entry);
    struct slot *slot = slot_of(&client->map, id);
    if (slot->pins)
        return false;
    if (slot->mapped) {
        sector_mask dirty = slot_dirty(&engine->map.slots, slot);
        if (!dirty || slot->client != client->id || slot->block != entry->block)
            return false;
        map_set_valid(&client->map, id, entry->sectors | dirty);
        queue_move(&client->map.queues, QUEUE_MAIN, id);
    } else if (engine->info->members[entry->member].device) {
        map_insert_unindexed(&client->map, entry->block, take_slot(engine, entry), entry->sectors);
        queue_push(&client->map.queues, QUEUE_MAIN, id);
    }
    return true;
}

static void replay_clear(struct client *client, const struct entry *entry)
{
    slot_id id = map_find(&client->map, entry->block);
    if (!id)
        return;
    map_set_dirty(&client->map, id, dirty_of(&client->map, id) & ~entry->sectors);
    map_invalidate(&client->map, id, SECTORS_ALL);
}

static void replay_forget(struct client *client)
{
    while (client->map.used)
        map_remove(&client->map, client->map.queues.of[QUEUE_MAIN].coldest);
    client_free(client);
}

bool recover_record(struct engine *engine, const struct record *record, bool committed)
{
    const struct entry *entry = &record->entry;
    struct client *client = engine->by_id[entry->client];
    /* A slot that is freed here must not get on a free list, as a later record may name it. */
    INVARIANT(!engine->map.slots.ready);
    if (record->type == RECORD_CLIENT) {
        if (!client)
            client = client_new(engine, entry->client, record->disk);
        journal_recover_record(client, record);
        return true;
    }
    if (!client)
        return record->type == RECORD_FORGET;
    if (record->type == RECORD_PUT)
        return replay_put(client, entry, committed);
    if (record->type == RECORD_KEEP)
        return replay_keep(client, entry);
    if (record->type == RECORD_CLEAR)
        replay_clear(client, entry);
    else
        replay_forget(client);
    return true;
}

/* A sound list names a dirty block only in its own slot. Any other would hide the newer data. */
static void uncover_dirty(struct client *client)
{
    uint64_t dropped = 0;
    for (uint64_t block = 0; map_next_dirty(&client->map, &block); block++)
        for (slot_id id; !dirty_of(&client->map, id = map_find(&client->map, block)); dropped++)
            map_remove(&client->map, id);
    if (dropped)
        log_warning("client %s: the list of clean blocks named dirty ones; it was overruled",
                    client->record.name);
}

/* Only the list from a clean stop of version 1 maps any, and it leaves them out of the index. */
static bool has_clean_blocks(struct engine *engine)
{
    LIST_FOR_EACH (node, &engine->clients)
        if (client_of(node)->map.used > client_of(node)->map.dirty)
            return true;
    return false;
}

void recover_finish(struct engine *engine)
{
    if (has_clean_blocks(engine)) {
        index_add_all_clean(&engine->map.index);
        LIST_FOR_EACH (node, &engine->clients)
            uncover_dirty(client_of(node));
    }
    migrate_devices(engine);
    loader_check_notes(engine);
    slots_finish_recovery(&engine->map.slots);
    if (!engine->params.store.inspect && RULE(recovery_repairs_copies))
        repair_copies(engine);
    /* Only the replay shows what the missing devices held. store_start refuses those left over. */
    struct store_info *info = engine->info;
    unsigned left = 0;
    for (unsigned i = 0; i < info->newcomer_count; i++)
        if (newcomer_admit(engine, &info->newcomers[i]) < 0)
            info->newcomers[left++] = info->newcomers[i];
    info->newcomer_count = left;
}
