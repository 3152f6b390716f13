#include "engine/ram/ram.h"

#include <Judy.h>
#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "engine/core/wakeups.h"
#include "engine/limits/limits.h"
#include "engine/schedule/pacing.h"

#define SHRINK_BLOCKS_PER_TURN 1024U

enum ram_area {
    RAM_PROBATION, /* used once; leaves in order of arrival, and only its name is kept */
    RAM_PROTECTED, /* used again; leaves by LRU */
    RAM_LEAVING,   /* on its way to the SSD */
    RAM_AREAS,
};

struct ram_block {
    struct list link;
    uint64_t number;
    enum ram_area area;
    uint8_t data[];
};

struct ram {
    void *blocks; /* a JudyL map */
    struct list areas[RAM_AREAS];
    uint64_t counts[RAM_AREAS], count;
};

static struct ram_block *find(const struct client *client, uint64_t number)
{
    void **place = JudyLGet(client->ram->blocks, number, PJE0);
    return place ? *place : NULL;
}

static struct ram_block *oldest_in(const struct client *client, enum ram_area area)
{
    return CONTAINER_OF(client->ram->areas[area].next, struct ram_block, link);
}

static void move(struct client *client, struct ram_block *block, enum ram_area area)
{
    client->ram->counts[block->area]--;
    client->ram->counts[area]++;
    block->area = area;
    list_remove(&block->link);
    list_append(&client->ram->areas[area], &block->link);
}

static void drop(struct client *client, struct ram_block *block)
{
    JudyLDel(&client->ram->blocks, block->number, PJE0);
    client->ram->counts[block->area]--;
    client->ram->count--;
    client->engine->ram_blocks--;
    list_remove(&block->link);
    free(block);
}

void ram_drop(struct client *client, uint64_t first, uint64_t count)
{
    Word_t number = first;
    for (void **place;
         (place = JudyLFirst(client->ram->blocks, &number, PJE0)) && number - first < count;)
        drop(client, *place);
}

static uint64_t quota_of(const struct client *client)
{
    bool is_wanted = !client_is_purging(client) && client_limit(client) > 0;
    return is_wanted ? client->plan.ram_blocks : 0;
}

static bool is_exclusive(const struct client *client)
{
    return client->engine->params.settings.ram_is_exclusive;
}

static bool is_on_ssd(const struct client *client, uint64_t number)
{
    return valid_of(&client->map, map_find(&client->map, number)) == client->engine->whole_block;
}

/* Those that are not leaving; the rest of the quota is for those that are. */
static uint64_t most_staying(const struct client *client)
{
    return quota_of(client) - (is_exclusive(client) ? quota_of(client) / RAM_LEAVING_SHARE : 0);
}

static bool evict_beyond(struct client *client, uint64_t most)
{
    const uint64_t *counts = client->ram->counts;
    if (counts[RAM_PROBATION] + counts[RAM_PROTECTED] <= most)
        return false;
    bool from_probation =
        counts[RAM_PROBATION] > most / RAM_PROBATION_SHARE || !counts[RAM_PROTECTED];
    struct ram_block *victim = oldest_in(client, from_probation ? RAM_PROBATION : RAM_PROTECTED);
    if (from_probation)
        seen_add(&client->seen_once, victim->number);
    if (from_probation || quota_of(client) == 0 || !is_exclusive(client) ||
        is_on_ssd(client, victim->number)) {
        drop(client, victim);
    } else {
        move(client, victim, RAM_LEAVING);
        wake_client(client);
    }
    return true;
}

static bool admit(struct client *client, uint64_t number, const uint8_t *data, enum ram_area area)
{
    struct engine *engine = client->engine;
    size_t bytes = engine->params.dataless ? 0 : engine->block_bytes;
    evict_beyond(client, most_staying(client) - 1);
    /* Another client may not have shrunk to its new quota yet. */
    if (client->ram->count >= quota_of(client) ||
        engine->ram_blocks >= engine->params.settings.ram_bytes / engine->block_bytes)
        return false;
    struct ram_block *block = must_realloc(NULL, 1, sizeof(*block) + bytes);
    void **place = JudyLIns(&client->ram->blocks, number, PJE0);
    if (place == PPJERR)
        out_of_memory();
    *place = block;
    block->number = number;
    block->area = area;
    memcpy(block->data, data, bytes);
    list_append(&client->ram->areas[area], &block->link);
    client->ram->counts[area]++;
    client->ram->count++;
    engine->ram_blocks++;
    return true;
}

bool ram_serves(const struct client *client)
{
    return quota_of(client) > 0;
}

bool ram_has(const struct client *client, uint64_t number)
{
    return find(client, number) != NULL;
}

bool ram_load(const struct client *client, uint64_t number, uint8_t *data)
{
    const struct engine *engine = client->engine;
    const struct ram_block *block = quota_of(client) ? find(client, number) : NULL;
    if (block && !engine->params.dataless)
        memcpy(data, block->data, engine->block_bytes);
    return block != NULL;
}

bool ram_note_read(struct client *client, uint64_t number, const uint8_t *data, bool was_in_ram)
{
    struct ram_block *block = find(client, number);
    slot_id slot = map_find(&client->map, number);
    if (!block && !slot && !was_in_ram && !seen_take(&client->seen_once, number)) {
        if (!admit(client, number, data, RAM_PROBATION))
            seen_add(&client->seen_once, number);
        return false;
    }
    bool was_protected = block && block->area != RAM_PROBATION;
    if (block)
        move(client, block, RAM_PROTECTED);
    else if (!admit(client, number, data, RAM_PROTECTED))
        return !is_on_ssd(client, number);
    if (!is_exclusive(client))
        return !was_protected && !is_on_ssd(client, number);
    if (slot && !slot_of(&client->map, slot)->journalled)
        map_remove(&client->map, slot);
    return false;
}

void ram_drop_unfit(struct client *client)
{
    for (unsigned work = 0; work < SHRINK_BLOCKS_PER_TURN && client->ram->counts[RAM_LEAVING] &&
                            !pacing_suits_ssd(client->engine);
         work++) {
        drop(client, oldest_in(client, RAM_LEAVING));
        client->counters.dropped_moves++;
    }
}

bool ram_shrink(struct client *client)
{
    const struct ram *ram = client->ram;
    for (unsigned work = 0; work < SHRINK_BLOCKS_PER_TURN; work++) {
        /* A detached client cannot demote, so it drops what exceeds its quota. */
        if (ram->counts[RAM_LEAVING] &&
            (quota_of(client) == 0 || (!client->backing && ram->count > quota_of(client))))
            drop(client, oldest_in(client, RAM_LEAVING));
        else if (!evict_beyond(client, most_staying(client)))
            return false;
    }
    return true;
}

static bool is_leaving(const struct client *client, uint64_t number)
{
    const struct ram_block *block = find(client, number);
    return block && block->area == RAM_LEAVING;
}

uint64_t ram_next_leaving(const struct client *client, uint64_t most, uint64_t *first)
{
    if (client->ram->counts[RAM_LEAVING] == 0)
        return 0;
    uint64_t count = 1;
    *first = oldest_in(client, RAM_LEAVING)->number;
    while (count < most && is_leaving(client, *first + count))
        count++;
    return count;
}

void ram_drop_leaving(struct client *client, uint64_t first, uint64_t count)
{
    for (uint64_t number = first; number < first + count; number++)
        if (is_leaving(client, number))
            drop(client, find(client, number));
}

bool ram_next_block(const struct client *client, uint64_t *number)
{
    Word_t index = *number;
    bool is_found = JudyLFirst(client->ram->blocks, &index, PJE0) != NULL;
    *number = index;
    return is_found;
}

uint64_t ram_used(const struct client *client)
{
    return client->ram->count;
}

struct ram *ram_new(void)
{
    struct ram *ram = must_calloc(1, sizeof(*ram));
    for (size_t area = 0; area < RAM_AREAS; area++)
        list_init(&ram->areas[area]);
    return ram;
}

void ram_free(struct ram *ram)
{
    INVARIANT(ram->count == 0);
    free(ram);
}
