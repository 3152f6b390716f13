#include <Judy.h>
#include <stdlib.h>
#include <string.h>

#include "engine/private.h"

/* Blocks that have had their use may keep this share from those that have not. */
#define USED_SHARE 4

struct waiting_block {
    struct list link;
    struct client *client;
    uint64_t number;
    bool is_used;
};

static struct waiting_block *block_of(struct list *node)
{
    return CONTAINER_OF(node, struct waiting_block, link);
}

static struct waiting_block *find(const struct client *client, uint64_t number)
{
    void **place = JudyLGet(client->waiting, number, PJE0);
    return place ? *place : NULL;
}

static uint8_t *data_of(const struct engine *engine, const struct waiting_block *block)
{
    return engine->waiting.data + (size_t)(block - engine->waiting.blocks) * engine->block_bytes;
}

static void file_under(struct waiting_room *room, struct waiting_block *block, struct list *list)
{
    room->used_count += (size_t)(list == &room->used) - block->is_used;
    block->is_used = list == &room->used;
    list_remove(&block->link);
    list_append(list, &block->link);
}

static void drop(struct waiting_block *block)
{
    struct waiting_room *room = &block->client->engine->waiting;
    JudyLDel(&block->client->waiting, block->number, PJE0);
    file_under(room, block, &room->free);
}

void waiting_drop(struct client *client, uint64_t first, uint64_t count)
{
    Word_t number = first;
    if (count == 1 && !find(client, first))
        return;
    for (void **place;
         (place = JudyLFirst(client->waiting, &number, PJE0)) && number - first < count;)
        drop(*place);
}

static struct waiting_block *take_free(struct waiting_room *room)
{
    if (list_is_empty(&room->free) && room->fresh < room->room) {
        list_init(&room->blocks[room->fresh].link);
        return &room->blocks[room->fresh++];
    }
    if (list_is_empty(&room->free))
        drop(block_of(
            (room->used_count > room->room / USED_SHARE ? room->used : room->unused).next));
    return block_of(room->free.next);
}

void waiting_put(struct client *client, uint64_t number, const uint8_t *data, bool is_used)
{
    struct engine *engine = client->engine;
    struct waiting_room *room = &engine->waiting;
    struct waiting_block *block = find(client, number);
    if (!block) {
        block = take_free(room);
        block->client = client;
        block->number = number;
        void **place = JudyLIns(&client->waiting, number, PJE0);
        if (place == PPJERR)
            out_of_memory();
        *place = block;
        if (!engine->params.dataless)
            memcpy(data_of(engine, block), data, engine->block_bytes);
    }
    file_under(room, block, is_used ? &room->used : &room->unused);
}

bool waiting_has(const struct client *client, uint64_t number)
{
    return find(client, number) != NULL;
}

bool waiting_load(struct op *op, uint64_t index)
{
    const struct engine *engine = op->client->engine;
    const struct waiting_block *block = find(op->client, op->first + index);
    if (block && !engine->params.dataless)
        memcpy(op->data + index * engine->block_bytes, data_of(engine, block), engine->block_bytes);
    op->blocks[index].was_used = block && block->is_used;
    return block != NULL;
}

void waiting_init(struct engine *engine)
{
    struct waiting_room *room = &engine->waiting;
    room->room = WAITING_ROOM_BYTES / engine->block_bytes;
    room->blocks = must_calloc(room->room, sizeof(*room->blocks));
    room->data = must_alloc_pages(WAITING_ROOM_BYTES);
    list_init(&room->free);
    list_init(&room->unused);
    list_init(&room->used);
}

void waiting_destroy(struct engine *engine)
{
    free(engine->waiting.blocks);
    free(engine->waiting.data);
}
