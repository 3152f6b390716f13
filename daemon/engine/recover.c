/* Rebuilds the index from the journal's records. */
#include <errno.h>

#include "engine/private.h"

static slot_id slot_named(const struct engine *engine, const struct entry *entry)
{
    return engine->slots.pools[entry->member].base + entry->slot;
}

int recover_check_entry(struct engine *engine, const struct entry *entry)
{
    struct device *device = engine->info->members[entry->member].device;
    if (!device)
        return -ENODEV;
    int result = device_run(device, IO_READ, slot_offset(engine, slot_named(engine, entry)),
                            engine->block_bytes, engine->scratch);
    if (result == 0 &&
        entry->checksum != block_checksum(engine->info->cache_id, entry->client, entry->block,
                                          engine->scratch, engine->block_bytes))
        return -EBADMSG;
    return result;
}

static void map_entry(struct client *client, const struct entry *entry, slot_id old,
                      sector_mask dirty)
{
    struct engine *engine = client->engine;
    struct slot_pool *pool = &engine->slots.pools[entry->member];
    slot_id id = slot_named(engine, entry);
    pool->fresh = (slot_id)max_u64(pool->fresh, id + 1);
    slot_of(client, id)->checksum = entry->checksum;
    index_map(client, entry->block, id, old, entry->sectors, dirty);
    if (!old)
        queue_push(client, QUEUE_MAIN, id);
}

static bool replay_put(struct client *client, const struct entry *entry, bool committed)
{
    struct engine *engine = client->engine;
    slot_id id = slot_named(engine, entry);
    const struct slot *slot = slot_of(client, id);
    bool bad = entry->bad || !engine->info->members[entry->member].device;
    if (slot->mapped) {
        if (id != index_find(client, entry->block) || slot->checksum != entry->checksum)
            return false;
        index_unmap(client, id);
    } else if (!committed && !bad && RULE(recovery_checks_data)) {
        /* Cut short by a power loss, so the earlier version stands. Unreadable is not the same. */
        int result = recover_check_entry(engine, entry);
        if (result == -EBADMSG)
            return true;
        bad = result < 0;
    }
    map_entry(client, entry, index_find(client, entry->block), entry->sectors);
    index_set_bad(client, id, bad);
    return true;
}

/* Neighbours follow each other in the list, so one search serves many. */
static bool is_dirty(struct client *client, uint64_t block)
{
    struct clean_gap *gap = &client->engine->recovery_gap;
    if (gap->client != client || block < gap->first || block > gap->next_dirty) {
        *gap = (struct clean_gap){client, block, block};
        if (!index_next_dirty(client, &gap->next_dirty))
            gap->next_dirty = UINT64_MAX;
    }
    return block == gap->next_dirty;
}

static bool replay_keep(struct client *client, const struct entry *entry)
{
    struct engine *engine = client->engine;
    /* The list has each block once, so only the log can have named it before. */
    slot_id id = slot_named(engine, entry);
    slot_id present = is_dirty(client, entry->block) ? index_find(client, entry->block) : 0;
    if (present == id) {
        slot_set_valid(&engine->slots, slot_of(client, id), entry->sectors | dirty_of(client, id));
        queue_move(client, QUEUE_MAIN, id);
        return true;
    }
    if (present || slot_of(client, id)->mapped)
        return false;
    if (engine->info->members[entry->member].device)
        map_entry(client, entry, 0, 0);
    return true;
}

static void replay_clear(struct client *client, const struct entry *entry)
{
    slot_id id = index_find(client, entry->block);
    if (!id)
        return;
    index_set_dirty(client, id, dirty_of(client, id) & ~entry->sectors);
    index_invalidate(client, id, SECTORS_ALL);
}

static void replay_forget(struct client *client)
{
    while (client->used)
        index_unmap(client, client->eviction.queues[QUEUE_MAIN].coldest);
    client_free(client);
}

bool recover_record(void *context, const struct record *record, bool committed)
{
    struct engine *engine = context;
    const struct entry *entry = &record->entry;
    struct client *client = engine->by_id[entry->client];
    if (record->type == RECORD_CLIENT) {
        if (!client)
            client = client_new(engine, entry->client, record->disk);
        client->record = *record->disk;
        client->record_is_logged = true;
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
