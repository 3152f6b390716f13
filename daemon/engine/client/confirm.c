/* Lets the disk layer compare a detached client's clean blocks with a disk that has changed. */
#include <stdlib.h>

#include "common/memory.h"
#include "engine/background/purge.h"
#include "store/rules.h"

/* A slot's checksum covers all of it, so only a whole copy of the disk's bytes can be compared. */
static bool can_be_compared(const struct client *client, slot_id id)
{
    const struct engine *engine = client->engine;
    return !dirty_of(&client->map, id) && valid_of(&client->map, id) == engine->whole_block &&
           slot_of(&client->map, id)->block < client->record.size_bytes / engine->block_bytes;
}

static int by_block(const void *left, const void *right)
{
    const struct clean_block *a = left, *b = right;
    return (a->block > b->block) - (a->block < b->block);
}

struct clean_block *client_list_clean(const struct client *client, size_t *count)
{
    INVARIANT(client->state == CLIENT_DETACHED);
    struct clean_block *blocks = must_calloc(client->map.used + 1, sizeof(*blocks));
    *count = 0;
    for (unsigned kind = 0; kind < QUEUE_COUNT && !client_is_purging(client); kind++) {
        slot_id id = client->map.queues.of[kind].coldest;
        for (; id; id = slot_of(&client->map, id)->hotter)
            if (can_be_compared(client, id))
                blocks[(*count)++] =
                    (struct clean_block){.block = slot_of(&client->map, id)->block,
                                         .cache_id = client->engine->info->cache_id,
                                         .checksum = slot_of(&client->map, id)->checksum,
                                         .client = client->id};
    }
    qsort(blocks, *count, sizeof(*blocks), by_block);
    return blocks;
}

bool clean_block_matches(const struct clean_block *block, const void *data, uint32_t block_bytes)
{
    return block->checksum ==
           block_checksum(block->cache_id, block->client, block->block, data, block_bytes);
}

/* A list that has grown old cannot vouch for what was cached since. */
static bool is_confirmed(const struct client *client, const struct clean_block *block)
{
    slot_id id = map_find(&client->map, block->block);
    return (block->is_confirmed || !RULE(unconfirmed_blocks_go)) && id &&
           !dirty_of(&client->map, id) && slot_of(&client->map, id)->checksum == block->checksum;
}

void client_attach_confirmed(struct client *client, struct device *backing,
                             const struct clean_block *blocks, size_t count)
{
    bool was_purging = client_is_purging(client);
    client_attach(client, backing, false);
    for (size_t i = 0; i < count && !was_purging; i++)
        if (is_confirmed(client, &blocks[i]))
            purge_spare(client, blocks[i].block);
}
