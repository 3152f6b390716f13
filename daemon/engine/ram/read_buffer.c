#include "engine/ram/read_buffer.h"

#include <Judy.h>
#include <stdlib.h>
#include <string.h>

#include "common/bounds.h"
#include "common/list.h"
#include "common/memory.h"
#include "common/plan/plan.h"
#include "common/sectors.h"

/* Blocks that have had their use may keep this share from those that have not. */
#define USED_SHARE 4

struct buffered_block {
    struct list link;
    uint64_t number;
    uint16_t client;
    bool is_used;
};

struct read_buffer {
    struct buffered_block *blocks;
    uint8_t *data;
    size_t data_bytes; /* of one block */
    size_t room, fresh, used_count;
    struct list free, unused, used; /* the oldest first */
    void *by_client[CLIENTS_MAX];   /* JudyL maps */
};

static struct buffered_block *block_of(struct list *node)
{
    return CONTAINER_OF(node, struct buffered_block, link);
}

static struct buffered_block *find(const struct read_buffer *buffer, uint16_t client,
                                   uint64_t number)
{
    void **place = JudyLGet(buffer->by_client[client], number, PJE0);
    return place ? *place : NULL;
}

static uint8_t *data_of(const struct read_buffer *buffer, const struct buffered_block *block)
{
    return buffer->data + (size_t)(block - buffer->blocks) * buffer->data_bytes;
}

static void file_under(struct read_buffer *buffer, struct buffered_block *block, struct list *list)
{
    buffer->used_count += (size_t)(list == &buffer->used) - block->is_used;
    block->is_used = list == &buffer->used;
    list_remove(&block->link);
    list_append(list, &block->link);
}

static void drop(struct read_buffer *buffer, struct buffered_block *block)
{
    JudyLDel(&buffer->by_client[block->client], block->number, PJE0);
    file_under(buffer, block, &buffer->free);
}

void read_buffer_drop(struct read_buffer *buffer, uint16_t client, uint64_t first, uint64_t count)
{
    Word_t number = first;
    if (count == 1 && !find(buffer, client, first))
        return;
    for (void **place;
         (place = JudyLFirst(buffer->by_client[client], &number, PJE0)) && number - first < count;)
        drop(buffer, *place);
}

static struct buffered_block *take_free(struct read_buffer *buffer)
{
    if (list_is_empty(&buffer->free) && buffer->fresh < buffer->room) {
        list_init(&buffer->blocks[buffer->fresh].link);
        return &buffer->blocks[buffer->fresh++];
    }
    bool has_many_used = buffer->used_count > buffer->room / USED_SHARE;
    if (list_is_empty(&buffer->free))
        drop(buffer, block_of((has_many_used ? buffer->used : buffer->unused).next));
    return block_of(buffer->free.next);
}

void read_buffer_put(struct read_buffer *buffer, uint16_t client, uint64_t number,
                     const uint8_t *data, bool is_used)
{
    struct buffered_block *block = find(buffer, client, number);
    if (!block) {
        block = take_free(buffer);
        block->client = client;
        block->number = number;
        void **place = JudyLIns(&buffer->by_client[client], number, PJE0);
        if (place == PPJERR)
            out_of_memory();
        *place = block;
        memcpy(data_of(buffer, block), data, buffer->data_bytes);
    }
    file_under(buffer, block, is_used ? &buffer->used : &buffer->unused);
}

bool read_buffer_has(const struct read_buffer *buffer, uint16_t client, uint64_t number)
{
    return find(buffer, client, number) != NULL;
}

bool read_buffer_load(const struct read_buffer *buffer, uint16_t client, uint64_t number,
                      uint8_t *data, bool *was_used)
{
    const struct buffered_block *block = find(buffer, client, number);
    if (block)
        memcpy(data, data_of(buffer, block), buffer->data_bytes);
    *was_used = block && block->is_used;
    return block != NULL;
}

struct read_buffer *read_buffer_new(uint32_t block_bytes, bool is_dataless)
{
    struct read_buffer *buffer = must_calloc(1, sizeof(*buffer));
    buffer->data_bytes = is_dataless ? 0 : block_bytes;
    buffer->room = READ_BUFFER_BYTES / block_bytes;
    buffer->blocks = must_calloc(buffer->room, sizeof(*buffer->blocks));
    buffer->data = must_alloc_pages(READ_BUFFER_BYTES);
    list_init(&buffer->free);
    list_init(&buffer->unused);
    list_init(&buffer->used);
    return buffer;
}

void read_buffer_free(struct read_buffer *buffer)
{
    free(buffer->blocks);
    free(buffer->data);
    free(buffer);
}
