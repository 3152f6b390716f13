#include "simulate/model_disk.h"

#include <string.h>

#include "store/format.h"

/* Reads, then writes. */
static const double hdd_seek_us[2] = {7640, 3890};
static const double ssd_request_us[2] = {114, 20}, ssd_kib_us[2] = {5.3, 9.5};
#define HDD_NEXT_US 30
#define HDD_KIB_US 8

_Static_assert(sizeof(struct task) <= sizeof(((struct io *)NULL)->room), "it must fit");

static void complete(struct task *task)
{
    struct io *io = CONTAINER_OF(task, struct io, room);
    io->done(io);
}

static void charge(struct model_disk *disk, const struct io *io)
{
    bool is_write = io->type == IO_WRITE;
    double kib = (double)io->length / KIB;
    if (disk->is_ssd)
        disk->busy_us += ssd_request_us[is_write] + ssd_kib_us[is_write] * kib;
    else
        disk->busy_us +=
            (io->offset == disk->head ? HDD_NEXT_US : hdd_seek_us[is_write]) + HDD_KIB_US * kib;
    disk->head = io->offset + io->length;
    disk->requests++;
}

static void submit(struct device *device, struct io *io)
{
    struct model_disk *disk = CONTAINER_OF(device, struct model_disk, device);
    struct task *task = (struct task *)io->room;
    /* The journal's pages merge in the page cache, so they are no requests to the SSD. */
    if ((io->type == IO_READ || io->type == IO_WRITE) && !(io->flags & IO_BUFFERED))
        charge(disk, io);
    if (disk->is_ssd && io->type == IO_READ && io->offset < RING_OFFSET)
        memset(io->data, 0, io->length);
    task_init(task, complete);
    loop_defer(device->loop, task);
}

void model_disk_init(struct model_disk *disk, struct loop *loop, uint64_t size_bytes, bool is_ssd)
{
    *disk = (struct model_disk){.device = {.submit = submit,
                                           .loop = loop,
                                           .name = "a model disk",
                                           .size_bytes = size_bytes},
                                .is_ssd = is_ssd,
                                .head = UINT64_MAX};
}
