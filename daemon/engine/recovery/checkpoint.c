/* What the engine tells the store, and what it answers when the store asks. */
#include <errno.h>

#include "engine/private.h"

static void append(struct client *client, enum record_type type, slot_id id, sector_mask sectors)
{
    struct engine *engine = client->engine;
    client->last_sequence = store_append(
        engine->store,
        &(struct record){.type = type, .entry = slot_entry(&engine->map.slots, id, sectors)});
    client->counters.ssd_write_bytes += record_entry_bytes(engine->block_bytes);
}

void journal_put(struct client *client, slot_id id)
{
    slot_of(&client->map, id)->parity = client->engine->parity;
    append(client, RECORD_PUT, id, dirty_of(&client->map, id));
    client->last_put = client->last_sequence;
}

void journal_clear(struct client *client, slot_id id, sector_mask sectors)
{
    sector_mask dirty = dirty_of(&client->map, id) & ~sectors;
    /* All sectors once it is clean, as recovery may have fallen back to an earlier version. */
    append(client, RECORD_CLEAR, id, dirty ? sectors : SECTORS_ALL);
    map_set_dirty(&client->map, id, dirty);
    cleaner_wake(client);
    space_wake(client);
}

static void snapshot_begin(void *context, bool frozen)
{
    struct engine *engine = context;
    engine->parity = !engine->parity;
    engine->walk_lists_all = frozen;
    engine->walk_client = 0;
    engine->walk_block = 0;
}

static bool snapshot_next(void *context, struct entry *entry)
{
    struct engine *engine = context;
    for (; engine->walk_client < CLIENTS_MAX; engine->walk_client++, engine->walk_block = 0) {
        struct client *client = engine->by_id[engine->walk_client];
        if (!client || client->phase == CLIENT_FORGOTTEN)
            continue;
        while (map_next_dirty(&client->map, &engine->walk_block)) {
            slot_id id = map_find(&client->map, engine->walk_block++);
            struct slot *slot = slot_of(&client->map, id);
            if (slot->parity == engine->parity && !engine->walk_lists_all)
                continue;
            slot->parity = engine->parity;
            *entry = slot_entry(&engine->map.slots, id, dirty_of(&client->map, id));
            return true;
        }
    }
    return false;
}

static uint64_t dirty_blocks(void *context)
{
    const struct engine *engine = context;
    return engine->map.dirty + (engine->closing ? 0 : engine->reserved_dirty);
}

static void sealed(void *context)
{
    slots_begin_commit(&((struct engine *)context)->map.slots);
}

static void committed(void *context)
{
    struct engine *engine = context;
    slots_end_commit(&engine->map.slots);
    LIST_FOR_EACH (node, &engine->clients)
        space_wake(client_of(node));
}

static void data_lost(void *context)
{
    struct engine *engine = context;
    LIST_FOR_EACH (node, &engine->clients)
        if (client_of(node)->last_put > engine->info->committed)
            flusher_note_loss(client_of(node), -EIO);
}

struct store_hooks journal_hooks(struct engine *engine)
{
    return (struct store_hooks){.context = engine,
                                .replay = recover_record,
                                .snapshot_begin = snapshot_begin,
                                .snapshot_next = snapshot_next,
                                .dirty_blocks = dirty_blocks,
                                .sealed = sealed,
                                .committed = committed,
                                .data_lost = data_lost,
                                .health_changed = engine_health_changed};
}

/* Only a detach makes sure that the backing disk holds what the clean blocks do. */
static bool stays_warm(const struct client *client)
{
    return client && client->phase == CLIENT_DETACHED && client->purge < PURGE_CLEAN &&
           client->record_is_logged;
}

uint64_t journal_begin_warm(struct engine *engine)
{
    uint64_t count = 0;
    LIST_FOR_EACH (node, &engine->clients)
        count += stays_warm(client_of(node)) ? client_of(node)->map.used : 0;
    engine->warm = (struct warm_walk){0};
    return count;
}

bool journal_next_warm(void *context, struct entry *entry)
{
    static const enum queue_kind coldest_first[QUEUE_COUNT] = {
        QUEUE_EVICTION_READY, QUEUE_EVICTION_PENDING, QUEUE_PROBATION, QUEUE_MAIN};
    struct engine *engine = context;
    struct warm_walk *walk = &engine->warm;
    for (; !walk->slot; walk->queues_begun++) {
        if (walk->queues_begun == CLIENTS_MAX * QUEUE_COUNT)
            return false;
        const struct client *client = engine->by_id[walk->queues_begun / QUEUE_COUNT];
        if (stays_warm(client))
            walk->slot =
                client->map.queues.of[coldest_first[walk->queues_begun % QUEUE_COUNT]].coldest;
    }
    const struct slot *slot = slot_at(&engine->map.slots, walk->slot);
    *entry = slot_entry(&engine->map.slots, walk->slot, slot_valid(&engine->map.slots, slot));
    walk->slot = slot->hotter;
    return true;
}
