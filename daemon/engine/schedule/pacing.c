/*
 * Whether data may move between the levels now: the constraints of LMST (Tai, 2015, 4.1.2), with
 * response times that are measured and not modelled. A move that starts is paced by the queues.
 */
#include <stdlib.h>

#include "engine/private.h"

#define SSD_UNIT_BYTES (16 * KIB)
#define DISK_UNIT_BYTES (512 * KIB)

void queues_init(struct engine *engine)
{
    list_init(&engine->disk_queues);
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        io_queue_init(&engine->queues[i], engine->loop, SSD_UNIT_BYTES,
                      &engine->params.settings.is_scheduled);
}

static struct disk_queue *disk_queue_of(struct list *node)
{
    return CONTAINER_OF(node, struct disk_queue, link);
}

void queues_cancel(struct engine *engine)
{
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        io_queue_cancel(&engine->queues[i]);
    LIST_FOR_EACH (node, &engine->disk_queues)
        io_queue_cancel(&disk_queue_of(node)->queue);
}

void queues_attach(struct client *client)
{
    struct engine *engine = client->engine;
    uint64_t medium = client->backing->medium;
    LIST_FOR_EACH (node, &engine->disk_queues)
        if (medium && disk_queue_of(node)->medium == medium)
            client->disk = disk_queue_of(node);
    if (!client->disk) {
        client->disk = must_calloc(1, sizeof(*client->disk));
        client->disk->medium = medium;
        io_queue_init(&client->disk->queue, engine->loop, DISK_UNIT_BYTES,
                      &engine->params.settings.is_scheduled);
        list_append(&engine->disk_queues, &client->disk->link);
    }
    client->disk->queue.is_shared = ++client->disk->clients > 1;
}

void queues_detach(struct client *client)
{
    client->disk->queue.is_shared = --client->disk->clients > 1;
    if (client->disk->clients == 0) {
        io_queue_cancel(&client->disk->queue);
        list_remove(&client->disk->link);
        free(client->disk);
    }
    client->disk = NULL;
}

/* A target that the idle disk would miss too is no reason to hold back. */
static bool keeps_target(const struct io_queue *queue)
{
    double target_ns = (double)io_queue_target_ns(queue), unit_ns = io_queue_unit_ns(queue);
    return target_ns < unit_ns || target_ns == 0 ||
           io_queue_response_ns(queue) + unit_ns <= target_ns;
}

bool move_suits_ssd(const struct engine *engine)
{
    for (unsigned i = 0; i < engine->map.slots.pool_count; i++)
        if (!keeps_target(&engine->queues[i]))
            return false;
    return true;
}

/* Only a backlog counts: a client whose own misses go uncached would never meet its target. */
bool move_may_fill(const struct client *client)
{
    const struct engine *engine = client->engine;
    for (unsigned i = 0; i < engine->map.slots.pool_count; i++) {
        const struct io_queue *ssd = &engine->queues[i];
        uint64_t target_ns = io_queue_target_ns(ssd);
        if (target_ns && target_ns != client->plan.latency_target_ns && !keeps_target(ssd) &&
            client->ssd_lanes[i].in_flight && ssd->waiting_units)
            return false;
    }
    return true;
}

bool move_may_demote(const struct client *client)
{
    return keeps_target(&client->disk->queue) && move_suits_ssd(client->engine);
}

/* Reads gain nothing on an SSD where the wait alone is longer than a read from the disk. */
static bool lowers_response_time(const struct client *client)
{
    const struct engine *engine = client->engine;
    double disk_ns = io_queue_response_ns(&client->disk->queue);
    for (unsigned i = 0; i < engine->map.slots.pool_count; i++) {
        const struct io_queue *ssd = &engine->queues[i];
        if (member_is_online(&engine->map.slots, i) &&
            (double)(ssd->in_flight_units + ssd->waiting_units) * io_queue_unit_ns(ssd) <= disk_ns)
            return true;
    }
    return disk_ns == 0;
}

bool move_may_promote(const struct client *client)
{
    return !client->engine->params.settings.is_scheduled ||
           (client->disk->demotions == 0 && !client->ram.is_demoting && move_may_demote(client) &&
            lowers_response_time(client));
}
