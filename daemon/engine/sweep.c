/*
 * Takes blocks away from a client a little each turn, so that the loop never stalls on it. A sweep
 * follows the client's eviction queues, so the blocks of other clients cost it nothing.
 */
#include <Judy.h>

#include "engine/private.h"

#define SWEEP_SLOTS_PER_TURN 4096U
#define SHRINK_BLOCKS_PER_TURN 1024U

void sweep_begin(struct client *client, enum sweep_kind kind)
{
    if (kind >= SWEEP_CLEAN) {
        client->purge_count++;
        waiting_drop(client, 0, UINT64_MAX);
        client_reset_seen(client);
        Judy1FreeArray(&client->spared_blocks, PJE0);
    }
    if (kind < client->sweep)
        return;
    client->engine->sweeps += client->sweep == SWEEP_NONE;
    client->sweep = kind;
    for (unsigned i = 0; i < QUEUE_COUNT; i++)
        client->eviction.queues[i].unswept = client->eviction.queues[i].coldest;
    client_wake(client);
}

static void sweep_slot(struct client *client, slot_id id)
{
    const struct slot *slot = slot_of(client, id);
    if (client->sweep == SWEEP_CLEAN) {
        if (!Judy1Test(client->spared_blocks, slot->block, PJE0))
            index_invalidate(client, id, SECTORS_ALL);
    } else if (client->sweep == SWEEP_ALL) {
        index_unmap(client, id);
    } else if (!client_may_cache(client, slot->block)) {
        if (!slot->journalled)
            index_unmap(client, id);
        else if (slot->queue != QUEUE_PARKED)
            queue_move(client, QUEUE_PARKED, id);
    }
}

/* A block that moves between two turns lands at the hot end of a queue, so none is missed. */
static slot_id take_unswept(struct client *client)
{
    for (unsigned i = 0; i < QUEUE_COUNT; i++) {
        struct queue *queue = &client->eviction.queues[i];
        slot_id id = queue->unswept;
        if (id) {
            queue->unswept = slot_of(client, id)->hotter;
            return id;
        }
    }
    return 0;
}

bool sweep_advance(struct client *client)
{
    struct engine *engine = client->engine;
    if (client->sweep == SWEEP_NONE)
        return false;
    unsigned work = 0;
    for (slot_id id; (id = take_unswept(client));) {
        sweep_slot(client, id);
        engine->swept_slots++;
        if (++work == SWEEP_SLOTS_PER_TURN)
            return true;
    }
    client->sweep = SWEEP_NONE;
    Judy1FreeArray(&client->spared_blocks, PJE0);
    cleaner_wake(client);
    if (--engine->sweeps == 0)
        LIST_FOR_EACH (node, &engine->clients)
            if (client_of(node)->plan.bin_count)
                client_wake(client_of(node));
    return false;
}

bool shrink_advance(struct client *client)
{
    for (unsigned work = 0; client->used > client_limit(client); work++) {
        if (work == SHRINK_BLOCKS_PER_TURN)
            return true;
        if (!eviction_evict_one(client))
            break;
    }
    return false;
}
