#include "engine/schedule/port.h"

#include <stdlib.h>

#include "common/memory.h"

#define SSD_UNIT_BYTES (16 * KIB)
#define DISK_UNIT_BYTES (512 * KIB)
#define CROWDED_NS (20.0 * NS_PER_MS)
#define FIT_FADING (1 - 1.0 / 4096)

static struct disk_queue *disk_queue_of(struct list *node)
{
    return CONTAINER_OF(node, struct disk_queue, link);
}

struct device_queues *device_queues_new(struct engine *engine)
{
    struct device_queues *queues = must_calloc(1, sizeof(*queues));
    list_init(&queues->disks);
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        io_queue_init(&queues->ssds[i], engine->loop, SSD_UNIT_BYTES,
                      &engine->params.settings.is_scheduled);
    return queues;
}

void device_queues_cancel(struct device_queues *queues)
{
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        io_queue_cancel(&queues->ssds[i]);
    LIST_FOR_EACH (node, &queues->disks)
        io_queue_cancel(&disk_queue_of(node)->queue);
}

void device_queues_free(struct device_queues *queues)
{
    INVARIANT(list_is_empty(&queues->disks));
    free(queues);
}

void device_queues_forget_speed(struct device_queues *queues, unsigned member)
{
    io_queue_forget_speed(&queues->ssds[member]);
}

struct port *port_new(void)
{
    return must_calloc(1, sizeof(struct port));
}

void port_free(struct port *port)
{
    INVARIANT(!port->disk);
    free(port);
}

void port_attach(struct client *client)
{
    struct engine *engine = client->engine;
    struct port *port = client->port;
    uint64_t medium = client->backing->medium;
    LIST_FOR_EACH (node, &engine->queues->disks)
        if (medium && disk_queue_of(node)->medium == medium)
            port->disk = disk_queue_of(node);
    if (!port->disk) {
        port->disk = must_calloc(1, sizeof(*port->disk));
        port->disk->medium = medium;
        io_queue_init(&port->disk->queue, engine->loop, DISK_UNIT_BYTES,
                      &engine->params.settings.is_scheduled);
        list_append(&engine->queues->disks, &port->disk->link);
    }
    port->disk->queue.is_shared = ++port->disk->clients > 1;
}

void port_detach(struct client *client)
{
    struct disk_queue *disk = client->port->disk;
    disk->queue.is_shared = --disk->clients > 1;
    if (disk->clients == 0) {
        io_queue_cancel(&disk->queue);
        list_remove(&disk->link);
        free(disk);
    }
    client->port->disk = NULL;
}

static struct lane *lane_for(const struct client *client, struct lane *lane)
{
    lane->weight = client->plan.weight;
    lane->target_ns = client->plan.latency_target_ns;
    return lane;
}

void port_submit_disk(struct client *client, struct io *io)
{
    struct port *port = client->port;
    io_queue_submit(&port->disk->queue, lane_for(client, &port->disk_lane), client->backing, io);
}

/* The time that the disk spent on earlier requests is not this one's. */
static void measure_disk(struct port *port, const struct io *io, uint64_t submitted_ns,
                         uint64_t now_ns)
{
    struct disk_queue *disk = port->disk;
    struct disk_fit *fit = &port->disk_fit;
    double ns = (double)(now_ns - max_u64(submitted_ns, disk->done_ns)),
           kib = (double)io->length / KIB;
    double seek = io->offset == disk->head ? 0 : io->type == IO_WRITE ? WRITE_SEEK_SHARE : 1;
    disk->head = io->offset + io->length;
    disk->done_ns = now_ns;
    if (io->result == 0 && (io->type == IO_READ || io->type == IO_WRITE))
        *fit = (struct disk_fit){
            fit->seek_seek * FIT_FADING + seek * seek, fit->seek_kib * FIT_FADING + seek * kib,
            fit->kib_kib * FIT_FADING + kib * kib, fit->seek_ns * FIT_FADING + seek * ns,
            fit->kib_ns * FIT_FADING + kib * ns};
}

void port_disk_done(struct client *client, const struct io *io, uint64_t submitted_ns)
{
    struct port *port = client->port;
    io_queue_done(&port->disk->queue, &port->disk_lane, io, submitted_ns);
    measure_disk(port, io, submitted_ns, loop_now(client->engine->loop));
}

void port_submit_ssd(struct client *client, unsigned member, struct io *io)
{
    const struct engine *engine = client->engine;
    io_queue_submit(&engine->queues->ssds[member],
                    lane_for(client, &client->port->ssd_lanes[member]),
                    engine->info->members[member].device, io);
}

void port_ssd_done(struct client *client, unsigned member, const struct io *io,
                   uint64_t submitted_ns)
{
    io_queue_done(&client->engine->queues->ssds[member], &client->port->ssd_lanes[member], io,
                  submitted_ns);
}

uint64_t port_ssd_most_bytes(struct client *client, unsigned member, unsigned flags)
{
    return io_queue_most_bytes(&client->engine->queues->ssds[member],
                               lane_for(client, &client->port->ssd_lanes[member]), flags);
}

void port_promote(struct client *client, const void *owner, unsigned flags, bool on_ssds)
{
    const struct engine *engine = client->engine;
    struct port *port = client->port;
    io_queue_promote(&port->disk->queue, lane_for(client, &port->disk_lane), owner, flags);
    for (unsigned i = 0; on_ssds && i < engine->map.slots.pool_count; i++)
        io_queue_promote(&engine->queues->ssds[i], lane_for(client, &port->ssd_lanes[i]), owner,
                         flags);
}

void port_note_write_back(struct client *client, bool has_begun)
{
    if (has_begun)
        client->port->disk->write_backs++;
    else
        client->port->disk->write_backs--;
}

bool port_is_disk_crowded(const struct client *client)
{
    return client->port->disk_lane.awaited * io_queue_unit_ns(&client->port->disk->queue) >=
           CROWDED_NS;
}
