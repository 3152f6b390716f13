/*
 * A client's port is its way to the devices: a lane in the queue of its backing disk, and one in
 * the queue of each SSD. Clients whose disks lie on the same medium share that queue. The port
 * also learns from each request how fast the disk is. Others may read these structs.
 */
#pragma once

#include "engine/core/client.h"
#include "engine/schedule/io_queue.h"

struct device_queues {
    struct io_queue ssds[CACHE_DEVICES_MAX];
    struct list disks;
};

struct disk_queue {
    struct list link;
    struct io_queue queue;
    uint64_t medium;
    unsigned clients, write_backs;
    uint64_t head, done_ns; /* of its last request */
};

struct port {
    struct disk_queue *disk; /* NULL while the client is detached */
    struct disk_fit disk_fit;
    struct lane disk_lane, ssd_lanes[CACHE_DEVICES_MAX];
};

struct device_queues *device_queues_new(struct engine *engine);
/* Drops every request that still waits. */
void device_queues_cancel(struct device_queues *queues);
void device_queues_free(struct device_queues *queues);
/* Call it when another device takes that member's place. */
void device_queues_forget_speed(struct device_queues *queues, unsigned member);

struct port *port_new(void);
void port_free(struct port *port);
void port_attach(struct client *client);
void port_detach(struct client *client);

/* The request's `done` must first call the matching function. */
void port_submit_disk(struct client *client, struct io *io);
void port_disk_done(struct client *client, const struct io *io, uint64_t submitted_ns);
void port_submit_ssd(struct client *client, unsigned member, struct io *io);
void port_ssd_done(struct client *client, unsigned member, const struct io *io,
                   uint64_t submitted_ns);
/* The longest request with these flags that would not keep others waiting for too long. */
uint64_t port_ssd_most_bytes(struct client *client, unsigned member, unsigned flags);
/* Lets the waiting requests of that owner compete like a guest's, with these flags. */
void port_promote(struct client *client, const void *owner, unsigned flags, bool on_ssds);

/* Call it at the beginning and the end of a cleaner's batch. */
void port_note_write_back(struct client *client, bool has_begun);
/* Its guest has so many writes on their way to the disk that another would wait for long. */
bool port_is_disk_crowded(const struct client *client);
