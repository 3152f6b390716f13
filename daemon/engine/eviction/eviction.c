/* The queues, and what all policies share: a dirty victim waits parked until it is written back. */
#include "engine/private.h"

#define SPARED_MAX 16384U
#define SPARED_PER_EVICTION 32U
/* Dirty blocks that one search may set aside. */
#define PENDING_MAX 1024U
/* The clock ticks this often while the cache fills once, so its 16 bits span 64 fillings. */
#define TICKS_PER_FILLING 1024

void queue_push(struct client *client, enum queue_kind kind, slot_id id)
{
    struct queue *queue = &client->eviction.queues[kind];
    struct slot *slot = slot_of(client, id);
    slot->queue = kind;
    slot->colder = queue->hottest;
    slot->hotter = 0;
    if (queue->hottest)
        slot_of(client, queue->hottest)->hotter = id;
    else
        queue->coldest = id;
    queue->hottest = id;
    if (!queue->unpurged)
        queue->unpurged = id;
    queue->count++;
}

/* Makes the neighbours of a slot point elsewhere. */
static void relink(struct client *client, slot_id id, slot_id above_colder, slot_id below_hotter)
{
    const struct slot *slot = slot_of(client, id);
    struct queue *queue = &client->eviction.queues[slot->queue];
    if (queue->unpurged == id)
        queue->unpurged = above_colder;
    if (slot->colder)
        slot_of(client, slot->colder)->hotter = above_colder;
    else
        queue->coldest = above_colder;
    if (slot->hotter)
        slot_of(client, slot->hotter)->colder = below_hotter;
    else
        queue->hottest = below_hotter;
}

void queue_remove(struct client *client, slot_id id)
{
    const struct slot *slot = slot_of(client, id);
    relink(client, id, slot->hotter, slot->colder);
    client->eviction.queues[slot->queue].count--;
}

void queue_move(struct client *client, enum queue_kind kind, slot_id id)
{
    queue_remove(client, id);
    queue_push(client, kind, id);
}

void queue_replace(struct client *client, slot_id old, slot_id id)
{
    const struct slot *from = slot_of(client, old);
    struct slot *to = slot_of(client, id);
    to->queue = from->queue;
    to->uses = from->uses;
    to->last_use = from->last_use;
    to->colder = from->colder;
    to->hotter = from->hotter;
    relink(client, old, id, id);
}

void eviction_choose(struct client *client, enum eviction eviction)
{
    static const struct eviction_policy *const policies[EVICTION_COUNT] = {
        [EVICTION_AUTO] = &eviction_lru,  [EVICTION_LRU] = &eviction_lru,
        [EVICTION_FIFO] = &eviction_fifo, [EVICTION_ARC] = &eviction_arc,
        [EVICTION_CAR] = &eviction_car,   [EVICTION_S3FIFO] = &eviction_s3fifo,
    };
    struct eviction_state *state = &client->eviction;
    if (state->policy == policies[eviction])
        return;
    state->policy = policies[eviction];
    state->probation_target = 0;
    ghosts_clear(&state->ghosts[0]);
    ghosts_clear(&state->ghosts[1]);
    seen_fit(&state->evicted, 0);
}

void eviction_insert(struct client *client, slot_id id)
{
    struct engine *engine = client->engine;
    if (++engine->inserts_this_tick > engine->capacity / TICKS_PER_FILLING) {
        engine->inserts_this_tick = 0;
        engine->clock++;
    }
    slot_of(client, id)->last_use = engine->clock;
    slot_of(client, id)->uses = 0;
    client->eviction.policy->insert(client, id);
}

void eviction_touch(struct client *client, slot_id id)
{
    if (slot_of(client, id)->queue >= QUEUE_EVICTION_PENDING) {
        queue_remove(client, id);
        eviction_insert(client, id);
    } else {
        client->eviction.policy->touch(client, id);
    }
}

bool eviction_may_spare(struct eviction_state *state)
{
    bool may = state->spared < SPARED_MAX;
    state->spared += may;
    return may;
}

bool eviction_evict_one(struct client *client)
{
    const struct queue *queues = client->eviction.queues;
    slot_id victim = queues[QUEUE_EVICTION_READY].coldest;
    client->eviction.spared -= (unsigned)min_u64(client->eviction.spared, SPARED_PER_EVICTION);
    for (unsigned steps = 0; !victim && steps < PENDING_MAX &&
                             (queues[QUEUE_PROBATION].count || queues[QUEUE_MAIN].count);
         steps++) {
        victim = client->eviction.policy->victim(client);
        if (slot_of(client, victim)->journalled) {
            queue_move(client, QUEUE_EVICTION_PENDING, victim);
            cleaner_wake(client);
            victim = 0;
        }
    }
    if (!victim) {
        cleaner_press(client);
        return false;
    }
    index_unmap(client, victim);
    client->counters.evicted_blocks += client->engine->block_bytes / COUNTED_BLOCK_BYTES;
    return true;
}

int eviction_coldest_age(const struct client *client)
{
    int oldest = -1;
    for (unsigned kind = 0; kind < QUEUE_COUNT; kind++) {
        slot_id id = client->eviction.queues[kind].coldest;
        if (!id || kind == QUEUE_EVICTION_PENDING)
            continue;
        int age = (uint16_t)(client->engine->clock - slot_of(client, id)->last_use);
        oldest = age > oldest ? age : oldest;
    }
    return oldest;
}
