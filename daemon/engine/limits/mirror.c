#include "engine/limits/mirror.h"

/* Each pair needs a slot outside the largest device. */
static uint64_t count_pairs(const struct slot_table *slots)
{
    uint64_t total = 0, largest = 0;
    for (unsigned i = 0; i < slots->pool_count; i++) {
        const struct slot_pool *pool = &slots->pools[i];
        if (!member_is_online(slots, i))
            continue;
        uint64_t size = pool->limit - places_among(pool->hole, 0, pool->limit);
        total += size;
        largest = max_u64(largest, size);
    }
    return min_u64(total / 2, total - largest);
}

bool mirror_is_degraded(const struct engine *engine)
{
    return mirror_is_wanted(engine) &&
           (engine->info->journal_copies < 2 || count_pairs(&engine->map.slots) == 0);
}

uint64_t mirror_dirty_capacity(const struct engine *engine)
{
    const struct slot_table *slots = &engine->map.slots;
    return mirror_is_wanted(engine) ? count_pairs(slots) : slots->capacity;
}

uint64_t mirror_scale(const struct engine *engine, uint64_t slots)
{
    if (!mirror_is_wanted(engine))
        return slots;
    return slots * mirror_dirty_capacity(engine) / max_u64(engine->map.slots.capacity, 1);
}

bool mirror_is_owed(const struct client *client)
{
    return mirror_is_wanted(client->engine) &&
           client->map.dirty > client->map.lost + client->map.sound_pairs;
}

uint64_t mirror_count_single(const struct engine *engine)
{
    uint64_t count = engine->map.dirty - copies_count_safe(&engine->map.copies);
    LIST_FOR_EACH (node, &engine->clients)
        count -= min_u64(count, client_of(node)->map.lost);
    return count;
}

uint64_t mirror_count_exposed(const struct engine *engine)
{
    if (engine->info->journal_copies < 2)
        return engine->map.dirty;
    /* A crash would bring back those that were cleaned or replaced since the last commit. */
    return max_u64(mirror_count_single(engine),
                   max_u64(engine->exposed_at_seal, engine->exposed_at_commit));
}
