#include "engine/recovery/warm_list.h"

#include "engine/durability/journal.h"

/* Only a detach makes sure that the backing disk holds what the clean blocks do. */
static bool stays_warm(const struct client *client)
{
    return client && client->state == CLIENT_DETACHED && !client_is_purging(client) &&
           journal_has_record(client);
}

static bool next_block(struct warm_list *list, struct entry *entry)
{
    static const enum queue_kind coldest_first[QUEUE_COUNT] = {
        QUEUE_EVICTION_READY, QUEUE_EVICTION_PENDING, QUEUE_PROBATION, QUEUE_MAIN};
    struct warm_walk *walk = CONTAINER_OF(list, struct warm_walk, list);
    const struct engine *engine = walk->engine;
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

void warm_walk_begin(struct warm_walk *walk, struct engine *engine)
{
    *walk = (struct warm_walk){.list.next = next_block, .engine = engine};
    LIST_FOR_EACH (node, &engine->clients)
        walk->list.count += stays_warm(client_of(node)) ? client_of(node)->map.used : 0;
}
