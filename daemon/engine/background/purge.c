#include "engine/background/purge.h"

#include <Judy.h>

#include "common/memory.h"
#include "engine/background/prefetcher.h"
#include "engine/core/wakeups.h"
#include "engine/durability/journal.h"
#include "engine/limits/limits.h"
#include "engine/ram/read_buffer.h"
#include "engine/space/admission.h"
#include "engine/space/reserve.h"

#define PURGE_SLOTS_PER_TURN 4096U
#define SHRINK_BLOCKS_PER_TURN 1024U

void purge_begin(struct client *client, enum purge_kind kind)
{
    if (kind >= PURGE_CLEAN) {
        client->purge.count++;
        client->purge.reloads = false;
        journal_unsettle(client);
        read_buffer_drop(client->engine->read_buffer, client->id, 0, UINT64_MAX);
        admission_forget(client);
        Judy1FreeArray(&client->purge.spared_blocks, PJE0);
    }
    if (kind < client->purge.kind)
        return;
    client->engine->purges += client->purge.kind == PURGE_NONE;
    client->purge.kind = kind;
    queues_begin_walk(&client->map.queues);
    wake_client(client);
}

static void purge_slot(struct client *client, slot_id id)
{
    const struct slot *slot = slot_of(&client->map, id);
    if (client->purge.kind == PURGE_CLEAN) {
        if (Judy1Test(client->purge.spared_blocks, slot->block, PJE0))
            return;
        if (client->purge.reloads && !dirty_of(&client->map, id))
            prefetcher_remember(client, slot->block, slot->queue >= QUEUE_EVICTION_PENDING);
        map_invalidate(&client->map, id, SECTORS_ALL);
    } else if (client->purge.kind == PURGE_ALL) {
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
    if (client->purge.kind == PURGE_NONE)
        return false;
    unsigned work = 0;
    for (slot_id id; (id = queues_walk(&client->map.queues));) {
        purge_slot(client, id);
        engine->purged_slots++;
        if (++work == PURGE_SLOTS_PER_TURN)
            return true;
    }
    client->purge.kind = PURGE_NONE;
    Judy1FreeArray(&client->purge.spared_blocks, PJE0);
    wake_cleaner(client);
    if (--engine->purges == 0)
        LIST_FOR_EACH (node, &engine->clients)
            if (client_of(node)->plan.bin_count)
                wake_client(client_of(node));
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

void purge_spare(struct client *client, uint64_t block)
{
    if (Judy1Set(&client->purge.spared_blocks, block, PJE0) == JERR)
        out_of_memory();
}

void purge_destroy(struct purge *purge)
{
    Judy1FreeArray(&purge->spared_blocks, PJE0);
}
