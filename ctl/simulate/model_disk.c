#include "simulate/model_disk.h"

#include <string.h>

#include "store/format.h"

/* Reads, then writes. */
static const double hdd_seek_us[2] = {7640, 3890};
static const double ssd_request_us[2] = {114, 20}, ssd_kib_us[2] = {5.3, 9.5};
#define HDD_NEXT_US 30
#define HDD_KIB_US 8
#define HDD_FLUSH_US 8000
#define SSD_FLUSH_US 200
#define SSD_CHANNELS 4U

_Static_assert(sizeof(struct task) <= sizeof(((struct io *)NULL)->room), "it must fit");

static void complete(struct task *task)
{
    struct io *io = CONTAINER_OF(task, struct io, room);
    CONTAINER_OF(io->device, struct model_disk, device)->in_flight--;
    io->done(io);
}

static double charge(struct model_disk *disk, const struct io *io)
{
    bool is_write = io->type == IO_WRITE;
    double kib = (double)io->length / KIB;
    double us =
        disk->kind != MODEL_BACKING_HDD
            ? (ssd_request_us[is_write] + ssd_kib_us[is_write] * kib) / disk->speed
            : (io->offset == disk->head ? HDD_NEXT_US : hdd_seek_us[is_write]) + HDD_KIB_US * kib;
    disk->busy_us += us;
    disk->head = io->offset + io->length;
    disk->requests++;
    return us;
}

static double charge_flush(struct model_disk *disk)
{
    double us = disk->kind == MODEL_BACKING_HDD ? HDD_FLUSH_US : SSD_FLUSH_US / disk->speed;
    disk->flush_us += us;
    return us;
}

static void submit(struct device *device, struct io *io)
{
    struct model_disk *disk = CONTAINER_OF(device, struct model_disk, device);
    struct task *task = (struct task *)io->room;
    /* The journal's pages merge in the page cache, so they are no requests to the SSD. */
    bool costs = (io->type == IO_READ || io->type == IO_WRITE) && !(io->flags & IO_BUFFERED);
    uint64_t service_ns = costs ? (uint64_t)(charge(disk, io) * NS_PER_US) : 0;
    if (io->type == IO_FLUSH && disk->has_unflushed && disk->times_flushes)
        service_ns = (uint64_t)(charge_flush(disk) * NS_PER_US);
    if (io->type == IO_WRITE || io->type == IO_FLUSH)
        disk->has_unflushed = io->type == IO_WRITE;
    if (disk->kind == MODEL_CACHE_SSD && io->type == IO_READ && io->offset < JOURNAL_OFFSET)
        memset(io->data, 0, io->length);
    io->device = device;
    disk->in_flight++;
    task_init(task, complete);
    if (service_ns && disk->channels.count)
        loop_schedule(device->loop, task,
                      sim_channels_serve(&disk->channels, loop_now(device->loop), service_ns));
    else
        loop_defer(device->loop, task);
}

void model_disk_init(struct model_disk *disk, struct loop *loop, uint64_t size_bytes,
                     enum model_kind kind, bool takes_time)
{
    *disk = (struct model_disk){.device = {.submit = submit,
                                           .loop = loop,
                                           .name = "a model disk",
                                           .size_bytes = size_bytes},
                                .kind = kind,
                                .speed = 1,
                                .channels.count =
                                    takes_time * (kind == MODEL_BACKING_HDD ? 1 : SSD_CHANNELS),
                                .head = UINT64_MAX};
}
