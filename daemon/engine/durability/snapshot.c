#include "engine/durability/snapshot.h"

#include <stdlib.h>

#include "common/memory.h"
#include "engine/core/client.h"
#include "store/rules.h"

struct snapshot {
    struct engine *engine;
    bool parity, lists_all;
    unsigned client; /* these two say how far the walk is */
    uint64_t block;
};

struct snapshot *snapshot_new(struct engine *engine)
{
    struct snapshot *snapshot = must_calloc(1, sizeof(*snapshot));
    snapshot->engine = engine;
    return snapshot;
}

void snapshot_free(struct snapshot *snapshot)
{
    free(snapshot);
}

void snapshot_note_put(const struct snapshot *snapshot, struct slot *slot)
{
    slot->parity = snapshot->parity;
}

void snapshot_begin(struct snapshot *snapshot, bool is_exclusive)
{
    snapshot->parity = !snapshot->parity;
    snapshot->lists_all = is_exclusive;
    snapshot->client = 0;
    snapshot->block = 0;
}

bool snapshot_next(struct snapshot *snapshot, struct entry *entry)
{
    const struct engine *engine = snapshot->engine;
    for (; snapshot->client < CLIENTS_MAX; snapshot->client++, snapshot->block = 0) {
        struct client *client = engine->by_id[snapshot->client];
        if (!client || client->state == CLIENT_FORGOTTEN)
            continue;
        while (map_next_dirty(&client->map, &snapshot->block)) {
            slot_id id = map_find(&client->map, snapshot->block++);
            struct slot *slot = slot_of(&client->map, id);
            if (slot->parity == snapshot->parity && !snapshot->lists_all)
                continue;
            slot->parity = snapshot->parity;
            *entry = map_put_entry(&client->map, id);
            entry->has_copy &= RULE(checkpoint_lists_copies);
            return true;
        }
    }
    return false;
}
