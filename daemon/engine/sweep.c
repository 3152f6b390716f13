/* Takes blocks away from a client a little each turn, so that the loop never stalls on it. */
#include <Judy.h>

#include "engine/private.h"

#define SWEEP_SLOTS_PER_TURN 16384U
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
    client->sweep_member = client->sweep_cursor = 0;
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
        if (slot->journalled)
            queue_move(client, QUEUE_PARKED, id);
        else
            index_unmap(client, id);
    }
}

bool sweep_advance(struct client *client)
{
    struct engine *engine = client->engine;
    const struct slot_table *table = &engine->slots;
    if (client->sweep == SWEEP_NONE)
        return false;
    for (unsigned work = 0; client->used && client->sweep_member < table->pool_count; work++) {
        const struct slot_pool *pool = &table->pools[client->sweep_member];
        if (work == SWEEP_SLOTS_PER_TURN)
            return true;
        slot_id id = pool->base + client->sweep_cursor++;
        if (id >= pool->fresh) {
            client->sweep_member++;
            client->sweep_cursor = 0;
        } else if (slot_at(table, id)->mapped && slot_at(table, id)->client == client->id) {
            sweep_slot(client, id);
        }
    }
    client->sweep = SWEEP_NONE;
    Judy1FreeArray(&client->spared_blocks, PJE0);
    cleaner_wake(client);
    if (--engine->sweeps == 0)
        LIST_FOR_EACH (node, &engine->clients)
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
