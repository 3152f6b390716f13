/* LRU and FIFO: one queue, which a use reorders or not. */
#include "engine/private.h"

static void insert(struct client *client, slot_id id)
{
    queue_push(client, QUEUE_MAIN, id);
}

static void promote(struct client *client, slot_id id)
{
    slot_of(client, id)->last_use = client->engine->clock;
    queue_move(client, QUEUE_MAIN, id);
}

static void ignore(struct client *client, slot_id id)
{
    (void)client;
    (void)id;
}

static slot_id victim(struct client *client)
{
    const struct queue *queues = client->eviction.queues;
    return queues[queues[QUEUE_PROBATION].count ? QUEUE_PROBATION : QUEUE_MAIN].coldest;
}

const struct eviction_policy eviction_lru = {insert, promote, victim};
const struct eviction_policy eviction_fifo = {insert, ignore, victim};
