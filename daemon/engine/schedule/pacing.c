#include "engine/schedule/pacing.h"

#include "engine/schedule/port.h"

/* A target that the idle disk would miss too is no reason to hold back. */
static bool keeps_target(const struct io_queue *queue)
{
    double target_ns = (double)io_queue_target_ns(queue), unit_ns = io_queue_unit_ns(queue);
    return target_ns < unit_ns || target_ns == 0 ||
           io_queue_response_ns(queue) + unit_ns <= target_ns;
}

bool pacing_suits_ssd(const struct engine *engine)
{
    for (unsigned i = 0; i < engine->map.slots.pool_count; i++)
        if (!keeps_target(&engine->queues->ssds[i]))
            return false;
    return true;
}

/* Only a backlog counts: a client whose own misses go uncached would never meet its target. */
bool pacing_may_fill(const struct client *client)
{
    const struct engine *engine = client->engine;
    for (unsigned i = 0; i < engine->map.slots.pool_count; i++) {
        const struct io_queue *ssd = &engine->queues->ssds[i];
        uint64_t target_ns = io_queue_target_ns(ssd);
        if (target_ns && target_ns != client->plan.latency_target_ns && !keeps_target(ssd) &&
            client->port->ssd_lanes[i].in_flight && ssd->waiting_units)
            return false;
    }
    return true;
}

bool pacing_may_demote(const struct client *client)
{
    return keeps_target(&client->port->disk->queue) && pacing_suits_ssd(client->engine);
}

/* Reads gain nothing on an SSD where the wait alone is longer than a read from the disk. */
static bool lowers_response_time(const struct client *client)
{
    const struct engine *engine = client->engine;
    double disk_ns = io_queue_response_ns(&client->port->disk->queue);
    for (unsigned i = 0; i < engine->map.slots.pool_count; i++) {
        const struct io_queue *ssd = &engine->queues->ssds[i];
        if (member_is_online(&engine->map.slots, i) &&
            (double)(ssd->in_flight_units + ssd->waiting_units) * io_queue_unit_ns(ssd) <= disk_ns)
            return true;
    }
    return disk_ns == 0;
}

bool pacing_may_promote(const struct client *client, bool is_demoting)
{
    return !client->engine->params.settings.is_scheduled ||
           (client->port->disk->write_backs == 0 && !is_demoting && pacing_may_demote(client) &&
            lowers_response_time(client));
}
