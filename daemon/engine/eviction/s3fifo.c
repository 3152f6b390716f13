/* S3-FIFO (Yang and others, 2023): a small queue filters out the blocks that are used once. */
#include "engine/private.h"

#define SMALL_SHARE 10
#define USES_MAX 3
#define USES_TO_PROMOTE 2

_Static_assert(USES_MAX < 1U << SLOT_USE_BITS, "a slot can count that many uses");

static void insert(struct client *client, slot_id id)
{
    bool was_here = seen_take(&client->eviction.evicted, slot_of(client, id)->block);
    queue_push(client, was_here ? QUEUE_MAIN : QUEUE_PROBATION, id);
}

static void touch(struct client *client, slot_id id)
{
    struct slot *slot = slot_of(client, id);
    if (slot->uses < USES_MAX)
        slot->uses++;
}

static slot_id victim(struct client *client)
{
    struct eviction_state *state = &client->eviction;
    const struct queue *small = &state->queues[QUEUE_PROBATION],
                       *large = &state->queues[QUEUE_MAIN];
    for (;;) {
        bool from_small =
            large->count == 0 || small->count >= max_u64(1, client->used / SMALL_SHARE);
        slot_id id = from_small ? small->coldest : large->coldest;
        struct slot *slot = slot_of(client, id);
        if (from_small && slot->uses < USES_TO_PROMOTE) {
            seen_fit(&state->evicted, client->used);
            seen_add(&state->evicted, slot->block);
            return id;
        }
        if ((!from_small && slot->uses == 0) || !eviction_may_spare(state))
            return id;
        slot->uses = from_small ? 0 : slot->uses - 1U;
        slot->last_use = client->engine->clock;
        queue_move(client, QUEUE_MAIN, id);
    }
}

const struct eviction_policy eviction_s3fifo = {insert, touch, victim};
