#include <Judy.h>
#include <stdlib.h>
#include <string.h>

#include "engine/private.h"

#define PROBATION_SHARE 4
#define LEAVING_SHARE 8
#define SHRINK_BLOCKS_PER_TURN 1024U

struct ram_block {
    struct list link;
    uint64_t number;
    enum ram_area area;
    uint8_t data[];
};

static struct ram_block *find(const struct client *client, uint64_t number)
{
    void **place = JudyLGet(client->ram.blocks, number, PJE0);
    return place ? *place : NULL;
}

static struct ram_block *oldest_in(const struct client *client, enum ram_area area)
{
    return CONTAINER_OF(client->ram.areas[area].next, struct ram_block, link);
}

static void move(struct client *client, struct ram_block *block, enum ram_area area)
{
    client->ram.counts[block->area]--;
    client->ram.counts[area]++;
    block->area = area;
    list_remove(&block->link);
    list_append(&client->ram.areas[area], &block->link);
}

static void drop(struct client *client, struct ram_block *block)
{
    JudyLDel(&client->ram.blocks, block->number, PJE0);
    client->ram.counts[block->area]--;
    client->ram.count--;
    client->engine->ram_blocks--;
    list_remove(&block->link);
    free(block);
}

void ram_drop(struct client *client, uint64_t first, uint64_t count)
{
    Word_t number = first;
    for (void **place;
         (place = JudyLFirst(client->ram.blocks, &number, PJE0)) && number - first < count;)
        drop(client, *place);
}

static uint64_t quota_of(const struct client *client)
{
    bool is_wanted = client->purge < PURGE_CLEAN && client_limit(client) > 0;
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
    return quota_of(client) - (is_exclusive(client) ? quota_of(client) / LEAVING_SHARE : 0);
}

static bool evict_beyond(struct client *client, uint64_t most)
{
    const uint64_t *counts = client->ram.counts;
    if (counts[RAM_PROBATION] + counts[RAM_PROTECTED] <= most)
        return false;
    bool from_probation = counts[RAM_PROBATION] > most / PROBATION_SHARE || !counts[RAM_PROTECTED];
    struct ram_block *victim = oldest_in(client, from_probation ? RAM_PROBATION : RAM_PROTECTED);
    if (from_probation)
        seen_add(&client->seen_once, victim->number);
    if (from_probation || quota_of(client) == 0 || !is_exclusive(client) ||
        is_on_ssd(client, victim->number)) {
        drop(client, victim);
    } else {
        move(client, victim, RAM_LEAVING);
        client_wake(client);
    }
    return true;
}

static bool admit(struct op *op, uint64_t index, enum ram_area area)
{
    struct client *client = op->client;
    struct engine *engine = client->engine;
    size_t bytes = engine->params.dataless ? 0 : engine->block_bytes;
    evict_beyond(client, most_staying(client) - 1);
    /* Another client may not have shrunk to its new quota yet. */
    if (client->ram.count >= quota_of(client) ||
        engine->ram_blocks >= engine->params.settings.ram_bytes / engine->block_bytes)
        return false;
    struct ram_block *block = must_realloc(NULL, 1, sizeof(*block) + bytes);
    void **place = JudyLIns(&client->ram.blocks, op->first + index, PJE0);
    if (place == PPJERR)
        out_of_memory();
    *place = block;
    block->number = op->first + index;
    block->area = area;
    memcpy(block->data, op->data + index * engine->block_bytes, bytes);
    list_append(&client->ram.areas[area], &block->link);
    client->ram.counts[area]++;
    client->ram.count++;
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

bool ram_load(struct op *op, uint64_t index)
{
    const struct engine *engine = op->client->engine;
    const struct ram_block *block =
        quota_of(op->client) ? find(op->client, op->first + index) : NULL;
    if (block && !engine->params.dataless)
        memcpy(op->data + index * engine->block_bytes, block->data, engine->block_bytes);
    return block != NULL;
}

bool ram_note_read(struct op *op, uint64_t index)
{
    struct client *client = op->client;
    const struct op_block *loaded = &op->blocks[index];
    uint64_t number = op->first + index;

    struct ram_block *block = find(client, number);
    slot_id slot = map_find(&client->map, number);
    if (!block && !slot && !loaded->from_ram && !seen_take(&client->seen_once, number)) {
        if (!admit(op, index, RAM_PROBATION))
            seen_add(&client->seen_once, number);
        return false;
    }
    bool was_protected = block && block->area != RAM_PROBATION;
    if (block)
        move(client, block, RAM_PROTECTED);
    else if (!admit(op, index, RAM_PROTECTED))
        return !is_on_ssd(client, number);
    if (!is_exclusive(client))
        return !was_protected && !is_on_ssd(client, number);
    if (slot && !slot_of(&client->map, slot)->journalled)
        map_remove(&client->map, slot);
    return false;
}

static void demoted(struct request *request, int result)
{
    struct client *client = CONTAINER_OF(request, struct client, ram.demotion);
    uint32_t block_bytes = client->engine->block_bytes;
    (void)result;
    for (uint64_t at = request->offset; at < request->offset + request->length; at += block_bytes) {
        struct ram_block *block = find(client, at / block_bytes);
        if (block && block->area == RAM_LEAVING)
            drop(client, block);
    }
    client->ram.is_demoting = false;
    client_wake(client);
}

/* A cache hint does it: under the same locks as any read, it copies from RAM to the SSD. */
static void demote(struct client *client)
{
    uint32_t block_bytes = client->engine->block_bytes;
    uint64_t first = oldest_in(client, RAM_LEAVING)->number, count = 1;
    if (!move_suits_ssd(client->engine)) {
        client_wake_later(client);
        return;
    }
    for (const struct ram_block *next; count < PIECE_BYTES / block_bytes &&
                                       (next = find(client, first + count)) &&
                                       next->area == RAM_LEAVING;)
        count++;
    client->ram.is_demoting = true;
    client->ram.demotion =
        (struct request){.type = REQUEST_CACHE,
                         .flags = REQUEST_BACKGROUND,
                         .offset = first * block_bytes,
                         .length = (uint32_t)min_u64(
                             count * block_bytes, client->record.size_bytes - first * block_bytes),
                         .done = demoted};
    engine_submit(client, &client->ram.demotion);
}

bool ram_advance(struct client *client)
{
    const struct ram *ram = &client->ram;
    for (unsigned work = 0; work < SHRINK_BLOCKS_PER_TURN; work++) {
        /* A detached client cannot demote, so it drops what exceeds its quota. */
        if (ram->counts[RAM_LEAVING] &&
            (quota_of(client) == 0 || (!client->backing && ram->count > quota_of(client)))) {
            drop(client, oldest_in(client, RAM_LEAVING));
        } else if (!evict_beyond(client, most_staying(client))) {
            if (ram->counts[RAM_LEAVING] && !ram->is_demoting && client->backing &&
                !client->leaving.done)
                demote(client);
            return false;
        }
    }
    return true;
}

void ram_drop_unfit(struct client *client)
{
    for (unsigned work = 0; work < SHRINK_BLOCKS_PER_TURN && client->ram.counts[RAM_LEAVING] &&
                            !move_suits_ssd(client->engine);
         work++) {
        drop(client, oldest_in(client, RAM_LEAVING));
        client->counters.dropped_moves++;
    }
}

void ram_init(struct client *client)
{
    for (size_t area = 0; area < RAM_AREAS; area++)
        list_init(&client->ram.areas[area]);
}
