#include "engine/space/pair_room.h"

#define PLACES_PER_SEARCH 32768U

bool pair_room_exists(const struct engine *engine, uint64_t count)
{
    unsigned devices = 0;
    for (unsigned i = 0; i < engine->map.slots.pool_count; i++)
        devices += slots_free_in(&engine->map.slots, i) >= count;
    return devices >= 2;
}

static void evict_if_allowed(struct client *asker, slot_id id)
{
    struct engine *engine = asker->engine;
    const struct slot *slot = slot_at(&engine->map.slots, id);
    if (!slot->mapped || slot->journalled || slot->pins)
        return;
    struct client *owner = engine->by_id[slot->client];
    if (owner != asker && owner->map.used + owner->map.copies <= owner->plan.quota_blocks)
        return;
    map_remove(&owner->map, id);
    owner->counters.evicted_blocks += engine->block_bytes / COUNTED_BLOCK_BYTES;
}

static void evict_from(struct client *client, unsigned member, uint64_t count)
{
    const struct slot_table *slots = &client->engine->map.slots;
    uint32_t *cursor = &client->engine->pair_cursors[member], used = slots->pools[member].fresh;
    for (uint64_t left = min_u64(used, PLACES_PER_SEARCH);
         left && slots_free_in(slots, member) < count; left--) {
        *cursor = *cursor + 1 < used ? *cursor + 1 : 0;
        evict_if_allowed(client, slot_in(slots, member, *cursor));
    }
}

/* The online member outside that set which has the most free slots, or -1. */
static int roomiest(const struct slot_table *slots, uint32_t tried)
{
    int best = -1;
    for (unsigned i = 0; i < slots->pool_count; i++)
        if (!(tried >> i & 1) && member_is_online(slots, i) &&
            (best < 0 || slots_free_in(slots, i) > slots_free_in(slots, (unsigned)best)))
            best = (int)i;
    return best;
}

bool pair_room_make(struct client *client, uint64_t count)
{
    for (uint32_t tried = 0; !pair_room_exists(client->engine, count);) {
        int member = roomiest(&client->engine->map.slots, tried);
        if (member < 0)
            return false;
        evict_from(client, (unsigned)member, count);
        tried |= UINT32_C(1) << member;
    }
    return true;
}
