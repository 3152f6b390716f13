#include "engine/map/queue.h"

void queue_push(struct queues *queues, enum queue_kind kind, slot_id id)
{
    struct queue *queue = &queues->of[kind];
    struct slot *slot = slot_at(queues->slots, id);
    slot->queue = kind;
    slot->colder = queue->hottest;
    slot->hotter = 0;
    if (queue->hottest)
        slot_at(queues->slots, queue->hottest)->hotter = id;
    else
        queue->coldest = id;
    queue->hottest = id;
    if (!queue->unvisited)
        queue->unvisited = id;
    queue->count++;
}

void queue_push_cold(struct queues *queues, enum queue_kind kind, slot_id id)
{
    struct queue *queue = &queues->of[kind];
    struct slot *slot = slot_at(queues->slots, id);
    slot->queue = kind;
    slot->colder = 0;
    slot->hotter = queue->coldest;
    if (queue->coldest)
        slot_at(queues->slots, queue->coldest)->colder = id;
    else
        queue->hottest = id;
    queue->coldest = id;
    queue->count++;
}

/* Makes the neighbours of a slot point elsewhere. */
static void relink(struct queues *queues, slot_id id, slot_id above_colder, slot_id below_hotter)
{
    const struct slot *slot = slot_at(queues->slots, id);
    struct queue *queue = &queues->of[slot->queue];
    if (queue->unvisited == id)
        queue->unvisited = above_colder;
    if (slot->colder)
        slot_at(queues->slots, slot->colder)->hotter = above_colder;
    else
        queue->coldest = above_colder;
    if (slot->hotter)
        slot_at(queues->slots, slot->hotter)->colder = below_hotter;
    else
        queue->hottest = below_hotter;
}

void queue_remove(struct queues *queues, slot_id id)
{
    const struct slot *slot = slot_at(queues->slots, id);
    relink(queues, id, slot->hotter, slot->colder);
    queues->of[slot->queue].count--;
}

void queue_move(struct queues *queues, enum queue_kind kind, slot_id id)
{
    queue_remove(queues, id);
    queue_push(queues, kind, id);
}

void queue_replace(struct queues *queues, slot_id old, slot_id id)
{
    const struct slot *from = slot_at(queues->slots, old);
    struct slot *to = slot_at(queues->slots, id);
    to->queue = from->queue;
    to->uses = from->uses;
    to->last_use = from->last_use;
    to->colder = from->colder;
    to->hotter = from->hotter;
    relink(queues, old, id, id);
}

void queues_begin_walk(struct queues *queues)
{
    for (unsigned i = 0; i < QUEUE_COUNT; i++)
        queues->of[i].unvisited = queues->of[i].coldest;
}

slot_id queues_walk(struct queues *queues)
{
    for (unsigned i = 0; i < QUEUE_COUNT; i++) {
        slot_id id = queues->of[i].unvisited;
        if (id) {
            queues->of[i].unvisited = slot_at(queues->slots, id)->hotter;
            return id;
        }
    }
    return 0;
}
