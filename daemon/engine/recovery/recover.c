#include "engine/recovery/recover.h"

#include <errno.h>
#include <stdlib.h>

#include "common/memory.h"
#include "engine/client/life.h"
#include "engine/devices/newcomer.h"
#include "engine/durability/journal.h"
#include "store/rules.h"

static slot_id slot_named(const struct engine *engine, const struct entry *entry)
{
    /* The store refuses a record that names a slot which does not exist. */
    return slot_in(&engine->map.slots, entry->member, entry->slot);
}

int recover_check_entry(struct engine *engine, const struct entry *entry)
{
    struct device *device = engine->info->members[entry->member].device;
    if (!device)
        return -ENODEV;
    uint8_t *data = must_alloc_pages(engine->block_bytes);
    int result =
        device_run(device, IO_READ, slot_offset(&engine->map.slots, slot_named(engine, entry)),
                   engine->block_bytes, data);
    if (result == 0 && entry->checksum != block_checksum(engine->info->cache_id, entry->client,
                                                         entry->block, data, engine->block_bytes))
        result = -EBADMSG;
    free(data);
    return result;
}

static slot_id take_slot(struct engine *engine, const struct entry *entry)
{
    slot_id id = slot_named(engine, entry);
    slot_recover(&engine->map.slots, id);
    slot_at(&engine->map.slots, id)->checksum = entry->checksum;
    return id;
}

static bool replay_put(struct client *client, const struct entry *entry, bool committed)
{
    struct engine *engine = client->engine;
    slot_id id = slot_named(engine, entry);
    const struct slot *slot = slot_of(&client->map, id);
    bool bad = entry->bad || !engine->info->members[entry->member].device;
    if (slot->mapped) {
        bool is_same =
            id == map_find(&client->map, entry->block) && slot->checksum == entry->checksum;
        /* In a damaged journal, the record that freed the slot may be gone. */
        if (!is_same && !engine->params.store.salvage)
            return false;
        map_remove(&engine->by_id[slot->client]->map, id);
    } else if (!committed && !bad && RULE(recovery_checks_data)) {
        /* Cut short by a power loss, so the earlier version stands. Unreadable is not the same. */
        int result = recover_check_entry(engine, entry);
        if (result == -EBADMSG)
            return true;
        bad = result < 0;
    }
    slot_id old = map_find(&client->map, entry->block);
    map_insert(&client->map, entry->block, take_slot(engine, entry), old, entry->sectors,
               entry->sectors);
    if (!old)
        queue_push(&client->map.queues, QUEUE_MAIN, id);
    map_set_lost(&client->map, id, bad);
    return true;
}

/* The list comes after the log, so nothing looks a block up until recover_finish. */
static bool replay_keep(struct client *client, const struct entry *entry)
{
    struct engine *engine = client->engine;
    slot_id id = slot_named(engine, entry);
    struct slot *slot = slot_of(&client->map, id);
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
        journal_recover_record(client, record->disk);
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

/* Only the list from a clean stop maps any, and it leaves them out of the index. */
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
    slots_finish_recovery(&engine->map.slots);
    /* Only the replay shows what the missing devices held. store_start refuses those left over. */
    struct store_info *info = engine->info;
    unsigned left = 0;
    for (unsigned i = 0; i < info->newcomer_count; i++)
        if (newcomer_admit(engine, &info->newcomers[i]) < 0)
            info->newcomers[left++] = info->newcomers[i];
    info->newcomer_count = left;
}
