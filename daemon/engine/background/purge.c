/*
 * Takes blocks away from a client a little each turn, so that the loop never stalls on it. A sweep
 * follows the client's eviction queues, so the blocks of other clients cost it nothing.
 */
#include <Judy.h>

#include "engine/private.h"

#define PURGE_SLOTS_PER_TURN 4096U
#define SHRINK_BLOCKS_PER_TURN 1024U

void purge_begin(struct client *client, enum purge_kind kind)
{
    if (kind >= PURGE_CLEAN) {
        client->purge_count++;
        read_buffer_drop(client, 0, UINT64_MAX);
        client_reset_seen(client);
        Judy1FreeArray(&client->spared_blocks, PJE0);
    }
    if (kind < client->purge)
        return;
    client->engine->purges += client->purge == PURGE_NONE;
    client->purge = kind;
    queues_begin_walk(&client->map.queues);
    client_wake(client);
}

static void purge_slot(struct client *client, slot_id id)
{
    const struct slot *slot = slot_of(&client->map, id);
    if (client->purge == PURGE_CLEAN) {
        if (!Judy1Test(client->spared_blocks, slot->block, PJE0))
            map_invalidate(&client->map, id, SECTORS_ALL);
    } else if (client->purge == PURGE_ALL) {
        map_remove(&client->map, id);
    } else if (!client_may_cache(client, slot->block)) {
        if (!slot->journalled)
            map_remove(&client->map, id);
        else if (slot->queue != QUEUE_EVICTION_PENDING)
            queue_move(&client->map.queues, QUEUE_EVICTION_PENDING, id);
    }
}

bool purge_advance(struct client *client)
{
    struct engine *engine = client->engine;
    if (client->purge == PURGE_NONE)
        return false;
    unsigned work = 0;
    for (slot_id id; (id = queues_walk(&client->map.queues));) {
        purge_slot(client, id);
        engine->purged_slots++;
        if (++work == PURGE_SLOTS_PER_TURN)
            return true;
    }
    client->purge = PURGE_NONE;
    Judy1FreeArray(&client->spared_blocks, PJE0);
    cleaner_wake(client);
    if (--engine->purges == 0)
        LIST_FOR_EACH (node, &engine->clients)
            if (client_of(node)->plan.bin_count)
                client_wake(client_of(node));
    return false;
}

bool shrink_advance(struct client *client)
{
    for (unsigned work = 0; client->map.used > client_limit(client); work++) {
        if (work == SHRINK_BLOCKS_PER_TURN)
            return true;
        if (!space_evict_one(client))
            break;
    }
    return false;
}
