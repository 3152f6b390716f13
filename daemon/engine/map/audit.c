#include "engine/map/audit.h"

#include <stdlib.h>
#include <string.h>

#include "common/memory.h"

#define REQUIRE(condition) AUDIT_REQUIRE(audit, condition)

void audit_begin(struct audit *audit, const struct cache_map *shared)
{
    *audit = (struct audit){.shared = shared,
                            .slots = must_calloc(shared->slots.end, sizeof(*audit->slots))};
}

void audit_fail(struct audit *audit, const char *fault)
{
    audit->fault = audit->fault ?: fault;
}

/* False if the slot was met before, so that a list which runs in a circle ends. */
static bool find_slot(struct audit *audit, slot_id id)
{
    REQUIRE(id > 0 && id < audit->shared->slots.end);
    if (!audit->fault)
        REQUIRE(++audit->slots[id].places == 1);
    return !audit->fault;
}

static void audit_chain(struct audit *audit, const struct slot_chain *chain)
{
    slot_id id = chain->first;
    for (uint64_t left = chain->count; left && find_slot(audit, id); left--) {
        const struct slot *slot = slot_at(&audit->shared->slots, id);
        REQUIRE(!slot->mapped && slot->pins == 0);
        REQUIRE(left > 1 || id == chain->last);
        id = slot->hotter;
    }
}

static void audit_sorted(struct audit *audit, unsigned member)
{
    const struct slot_table *table = &audit->shared->slots;
    const struct slot_pool *pool = &table->pools[member];
    uint64_t count = 0;
    for (uint64_t place = 0; (place = bit_tree_next(&pool->sorted, place)) != BIT_TREE_NONE;
         place++, count++) {
        slot_id id = slot_in(table, member, (uint32_t)place);
        REQUIRE(place < pool->fresh);
        audit_chain(audit, &(struct slot_chain){id, id, 1});
    }
    REQUIRE(pool->sorted.count == count);
}

static void audit_mapped(struct audit *audit, const struct block_map *map, slot_id id)
{
    const struct slot *slot = slot_of(map, id);
    sector_mask dirty = dirty_of(map, id), valid = valid_of(map, id);
    uint64_t next_dirty = slot->block;
    bool is_listed = map_next_dirty(map, &next_dirty) && next_dirty == slot->block;
    REQUIRE(slot->mapped && slot->client == map->client);
    REQUIRE(map_find(map, slot->block) == id);
    REQUIRE(map_skip_empty(map, slot->block) == slot->block);
    REQUIRE(valid && !(dirty & ~valid));
    REQUIRE(is_listed == (dirty != 0));
    REQUIRE(slot->journalled || !dirty);
    REQUIRE(dirty || !slot->lost);
}

/* Gives the block's second copy, or 0. */
static slot_id audit_copy(struct audit *audit, const struct block_map *map, slot_id id)
{
    const struct slot_table *table = &audit->shared->slots;
    slot_id copy = copy_of(&audit->shared->copies, id);
    if (!copy)
        return 0;
    REQUIRE(dirty_of(map, id));
    REQUIRE(!slot_at(table, copy)->mapped && slot_at(table, copy)->journalled);
    REQUIRE(slot_member(table, copy) != slot_member(table, id));
    REQUIRE(original_of(&audit->shared->copies, copy) == id);
    audit_pinned(audit, copy);
    if (!copy_doubts(&audit->shared->copies, copy))
        audit->sound[slot_member(table, id)][slot_member(table, copy)]++;
    return copy;
}

void audit_map(struct audit *audit, const struct block_map *map)
{
    uint64_t used = 0, dirty = 0, lost = 0, copies = 0, sound_pairs = 0;
    for (unsigned kind = 0; kind < QUEUE_COUNT; kind++) {
        const struct queue *queue = &map->queues.of[kind];
        uint64_t count = 0;
        slot_id colder = 0;
        for (slot_id id = queue->coldest; id && find_slot(audit, id); count++) {
            const struct slot *slot = slot_of(map, id);
            REQUIRE(slot->queue == kind && slot->colder == colder);
            audit_mapped(audit, map, id);
            dirty += dirty_of(map, id) != 0;
            lost += slot->lost;
            slot_id copy = audit_copy(audit, map, id);
            copies += copy != 0;
            sound_pairs += copy && !copy_doubts(&audit->shared->copies, copy);
            colder = id;
            id = slot->hotter;
        }
        REQUIRE(queue->hottest == colder && queue->count == count);
        used += count;
    }
    REQUIRE(map->used == used);
    REQUIRE(map->dirty == dirty);
    REQUIRE(map->lost == lost);
    REQUIRE(map->copies == copies && map->sound_pairs == sound_pairs);
    audit->dirty += dirty;
}

/* A slot that was unmapped while it was pinned is on no list until its last pin goes. */
static void audit_pool(struct audit *audit, unsigned member)
{
    const struct slot_table *table = &audit->shared->slots;
    const struct slot_pool *pool = &table->pools[member];
    uint64_t mapped = 0;
    audit_sorted(audit, member);
    audit_chain(audit, &pool->unsorted);
    audit_chain(audit, &pool->awaiting_commit);
    audit_chain(audit, &pool->committing);
    audit_chain(audit, &pool->withheld);
    for (uint32_t place = 0; place < pool->fresh; place++) {
        slot_id id = slot_in(table, member, place);
        const struct slot *slot = slot_at(table, id);
        if (places_among(pool->hole, place, place + 1) ||
            places_among(pool->loan, place, place + 1))
            audit_chain(audit, &(struct slot_chain){id, id, 1});
        REQUIRE(slot->pins == audit->slots[id].pins);
        REQUIRE(audit->slots[id].places == (slot->mapped || slot->pins == 0));
        mapped += slot->mapped;
    }
    REQUIRE(pool->mapped == mapped);
}

void audit_reserved(struct audit *audit, slot_id id)
{
    if (find_slot(audit, id))
        REQUIRE(!slot_at(&audit->shared->slots, id)->mapped);
}

void audit_pinned(struct audit *audit, slot_id id)
{
    audit->slots[id].pins++;
}

const char *audit_end(struct audit *audit)
{
    const struct slot_table *table = &audit->shared->slots;
    for (unsigned i = 0; i < table->pool_count; i++)
        audit_pool(audit, i);
    REQUIRE(audit->shared->dirty == audit->dirty);
    REQUIRE(memcmp(audit->shared->copies.sound, audit->sound, sizeof(audit->sound)) == 0);
    free(audit->slots);
    return audit->fault;
}
