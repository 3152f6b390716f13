#include "engine/devices/newcomer.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "common/memory.h"
#include "engine/schedule/port.h"

static bool has_ids_for(const struct slot_table *table, unsigned member, uint32_t count)
{
    return count <= slots_reusable_ids(table, member) || slots_can_add(table, count);
}

/* A free place is best, since a missing device may yet come back; then the one that loses least. */
static int choose_place(const struct engine *engine, uint32_t count)
{
    const struct slot_pool *pools = engine->map.slots.pools;
    int best = -ENOSPC;
    for (int i = 0; i < (int)CACHE_DEVICES_MAX && count > 0; i++) {
        const struct member *member = &engine->info->members[i];
        if (member->device || pools[i].mapped > count ||
            !has_ids_for(&engine->map.slots, (unsigned)i, count))
            continue;
        if (!member->id)
            return i;
        if (best < 0 || pools[i].mapped < pools[best].mapped)
            best = i;
    }
    return best;
}

static bool is_pinned(const struct slot_table *table, unsigned member)
{
    for (uint32_t place = 0; place < table->pools[member].fresh; place++)
        if (slot_at(table, slot_in(table, member, place))->pins)
            return true;
    return false;
}

/* Unmaps the member's blocks, and gives the number of dirty ones, which it puts in `lost`. */
static uint64_t take_lost(struct engine *engine, unsigned member, struct entry *lost)
{
    const struct slot_pool *pool = &engine->map.slots.pools[member];
    uint64_t count = 0;
    for (uint32_t place = 0; pool->mapped; place++) {
        slot_id id = slot_in(&engine->map.slots, member, place);
        struct slot *slot = slot_at(&engine->map.slots, id);
        if (!slot->mapped)
            continue;
        struct client *client = engine->by_id[slot->client];
        if (dirty_of(&client->map, id))
            lost[count++] = slot_entry(&engine->map.slots, id, dirty_of(&client->map, id));
        map_remove(&client->map, id);
    }
    return count;
}

/* The checksum stays that of the lost data, so nothing else in the slot can pass for it. */
static void map_lost(struct engine *engine, unsigned member, const struct entry *entry)
{
    struct client *client = engine->by_id[entry->client];
    slot_id id = slots_take(&engine->map.slots, member, false);
    slot_at(&engine->map.slots, id)->checksum = entry->checksum;
    map_insert(&client->map, entry->block, id, 0, entry->sectors, entry->sectors);
    queue_push(&client->map.queues, QUEUE_MAIN, id);
    map_set_lost(&client->map, id, true);
}

int newcomer_admit(struct engine *engine, const struct newcomer *newcomer)
{
    uint32_t count = store_geometry_for(engine->store, newcomer->device).slots;
    int place = choose_place(engine, count);
    if (place < 0)
        return place;
    unsigned member = (unsigned)place;
    struct slot_pool *pool = &engine->map.slots.pools[member];
    if (is_pinned(&engine->map.slots, member))
        return -EBUSY;
    struct entry *lost = must_calloc(pool->mapped + 1, sizeof(*lost));
    uint64_t lost_count = take_lost(engine, member, lost);
    store_add_member(engine->store, member, newcomer);
    slots_renew_pool(&engine->map.slots, member, count);
    for (uint64_t i = 0; i < lost_count; i++)
        map_lost(engine, member, &lost[i]);
    free(lost);
    if (lost_count)
        log_error("cache device %s takes the place of one with %" PRIu64 " dirty blocks; they are "
                  "lost, and give errors until they are overwritten",
                  newcomer->device->name, lost_count);
    index_fit(&engine->map.index, engine->loop);
    device_queues_forget_speed(engine->queues, member);
    slots_count_capacity(&engine->map.slots);
    return 0;
}
