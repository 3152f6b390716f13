#include <Judy.h>
#include <stdlib.h>
#include <string.h>

#include "engine/private.h"

/* Blocks that have had their use may keep this share from those that have not. */
#define USED_SHARE 4

struct buffered_block {
    struct list link;
    struct client *client;
    uint64_t number;
    bool is_used;
};

static struct buffered_block *block_of(struct list *node)
{
    return CONTAINER_OF(node, struct buffered_block, link);
}

static struct buffered_block *find(const struct client *client, uint64_t number)
{
    void **place = JudyLGet(client->read_buffer, number, PJE0);
    return place ? *place : NULL;
}

static uint8_t *data_of(const struct engine *engine, const struct buffered_block *block)
{
    return engine->read_buffer.data +
           (size_t)(block - engine->read_buffer.blocks) * engine->block_bytes;
}

static void file_under(struct read_buffer *room, struct buffered_block *block, struct list *list)
{
    room->used_count += (size_t)(list == &room->used) - block->is_used;
    block->is_used = list == &room->used;
    list_remove(&block->link);
    list_append(list, &block->link);
}

static void drop(struct buffered_block *block)
{
    struct read_buffer *room = &block->client->engine->read_buffer;
    JudyLDel(&block->client->read_buffer, block->number, PJE0);
    file_under(room, block, &room->free);
}

void read_buffer_drop(struct client *client, uint64_t first, uint64_t count)
{
    Word_t number = first;
    if (count == 1 && !find(client, first))
        return;
    for (void **place;
         (place = JudyLFirst(client->read_buffer, &number, PJE0)) && number - first < count;)
        drop(*place);
}

static struct buffered_block *take_free(struct read_buffer *room)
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

void read_buffer_put(struct client *client, uint64_t number, const uint8_t *data, bool is_used)
{
    struct engine *engine = client->engine;
    struct read_buffer *room = &engine->read_buffer;
    struct buffered_block *block = find(client, number);
    if (!block) {
        block = take_free(room);
        block->client = client;
        block->number = number;
        void **place = JudyLIns(&client->read_buffer, number, PJE0);
        if (place == PPJERR)
            out_of_memory();
        *place = block;
        if (!engine->params.dataless)
            memcpy(data_of(engine, block), data, engine->block_bytes);
    }
    file_under(room, block, is_used ? &room->used : &room->unused);
}

bool read_buffer_has(const struct client *client, uint64_t number)
{
    return find(client, number) != NULL;
}

bool read_buffer_load(struct op *op, uint64_t index)
{
    const struct engine *engine = op->client->engine;
    const struct buffered_block *block = find(op->client, op->first + index);
    if (block && !engine->params.dataless)
        memcpy(op->data + index * engine->block_bytes, data_of(engine, block), engine->block_bytes);
    op->blocks[index].was_used = block && block->is_used;
    return block != NULL;
}

void read_buffer_init(struct engine *engine)
{
    struct read_buffer *room = &engine->read_buffer;
    room->room = READ_BUFFER_BYTES / engine->block_bytes;
    room->blocks = must_calloc(room->room, sizeof(*room->blocks));
    room->data = must_alloc_pages(READ_BUFFER_BYTES);
    list_init(&room->free);
    list_init(&room->unused);
    list_init(&room->used);
}

void read_buffer_destroy(struct engine *engine)
{
    free(engine->read_buffer.blocks);
    free(engine->read_buffer.data);
}
