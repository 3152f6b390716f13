#include "device/file_device.h"

#include <errno.h>
#include <stdlib.h>

#include "common/memory.h"
#include "device/change_order.h"
#include "device/transfer_group.h"
#include "device/workers.h"

#define THREADS_MAX 16U
/*
 * A transfer that finds the disk's own queue full is handed to a kernel thread, which costs several
 * times the CPU. So no more than a small queue holds are in flight, and the rest wait here.
 */
#define DIRECT_DEPTH 120U

struct file_device {
    struct device device;
    struct real_loop *real;
    struct file file;
    struct change_order order;
    struct transfer_joiner joiner;
    unsigned direct_in_flight;
    struct list backlog;
    struct workers *workers;
    char *name;
};

/* Lives in the request's room for its device. */
struct flight {
    union {
        struct uring_request uring;
        struct job job;
        struct list backlog_link;
    };
};

_Static_assert(sizeof(struct flight) <= sizeof(((struct io *)NULL)->room), "it must fit");

static struct io *io_of(void *flight)
{
    return CONTAINER_OF(flight, struct io, room);
}

static struct file_device *owner_of(const struct io *io)
{
    return CONTAINER_OF(io->device, struct file_device, device);
}

static void run_job(struct job *job)
{
    file_perform(&owner_of(io_of(job))->file, io_of(job));
}

/* Without direct IO, the page cache orders everything. */
static bool is_ordered(const struct io *io)
{
    return io_changes_data(io) && owner_of(io)->file.direct >= 0;
}

static bool is_direct(const struct io *io)
{
    const struct file *file = &owner_of(io)->file;
    return (io->type == IO_READ || io->type == IO_WRITE) && file->direct >= 0 &&
           file_descriptor_for(file, io) == file->direct;
}

static void start(struct io *io);

static void finish(struct io *io)
{
    struct file_device *self = owner_of(io);
    if (is_direct(io)) {
        self->direct_in_flight--;
        if (!list_is_empty(&self->backlog))
            start(io_of(list_pop(&self->backlog)));
    }
    if (is_ordered(io))
        change_order_leave(&owner_of(io)->order, io);
    io->done(io);
}

static void job_done(struct job *job)
{
    finish(io_of(job));
}

static void start_alone(struct io *io);

static void uring_done(struct uring_request *request, int result)
{
    struct io *io = io_of(request);
    if (io->type == IO_FLUSH)
        io->result = result;
    if (io->type == IO_FLUSH || file_note_transfer(&owner_of(io)->file, io, result))
        finish(io);
    else
        start_alone(io);
}

/* Gives the entry that it got in the ring, or NULL if a worker has it. */
static struct io_uring_sqe *start_request(struct io *io)
{
    struct file_device *self = owner_of(io);
    struct flight *flight = (struct flight *)io->room;
    bool transfers = io->type == IO_READ || io->type == IO_WRITE;
    int fd = transfers ? file_descriptor_for(&self->file, io) : -1;
    bool suits_uring = fd >= 0 || io->type == IO_FLUSH;
    struct io_uring_sqe *sqe =
        self->real->has_uring && suits_uring ? real_loop_sqe(self->real) : NULL;
    if (!sqe) {
        flight->job = (struct job){.run = run_job, .done = job_done};
        workers_submit(self->workers, &flight->job);
        return NULL;
    }
    if (io->type == IO_FLUSH)
        io_uring_prep_fsync(sqe, self->file.buffered, IORING_FSYNC_DATASYNC);
    else
        io_uring_prep_rw(io->type == IO_READ ? IORING_OP_READ : IORING_OP_WRITE, sqe, fd,
                         (uint8_t *)io->data + io->progress, io->length - io->progress,
                         io->offset + io->progress);
    flight->uring.done = uring_done;
    io_uring_sqe_set_data(sqe, &flight->uring);
    return sqe;
}

static void start_alone(struct io *io)
{
    start_request(io);
}

static void joined_transfer_ended(struct io *io, bool is_whole)
{
    if (is_whole)
        finish(io);
    else
        start_alone(io);
}

static void start(struct io *io)
{
    struct file_device *self = owner_of(io);
    if (!is_direct(io)) {
        start_alone(io);
    } else if (self->direct_in_flight == DIRECT_DEPTH) {
        list_append(&self->backlog, &((struct flight *)io->room)->backlog_link);
    } else {
        self->direct_in_flight++;
        if (!transfer_join(&self->joiner, io))
            transfer_offer(&self->joiner, io, start_request(io));
    }
}

static void submit(struct device *device, struct io *io)
{
    if (is_ordered(io))
        change_order_enter(&CONTAINER_OF(device, struct file_device, device)->order, io);
    else
        start(io);
}

static void close_device(struct device *device)
{
    struct file_device *self = CONTAINER_OF(device, struct file_device, device);
    workers_free(self->workers);
    file_close(&self->file);
    free(self->name);
    free(self);
}

struct device *file_device_new(struct real_loop *real, const struct file *file, const char *name)
{
    struct file_device *self = must_calloc(1, sizeof(*self));
    self->real = real;
    self->file = *file;
    change_order_init(&self->order, &self->file, start);
    list_init(&self->backlog);
    self->joiner = (struct transfer_joiner){.real = real, .ended = joined_transfer_ended};
    self->workers = workers_new(real, THREADS_MAX);
    self->name = must_strdup(name);
    self->device = (struct device){.submit = submit,
                                   .close = close_device,
                                   .loop = &real->loop,
                                   .name = self->name,
                                   .size_bytes = file->size_bytes,
                                   .medium = file->medium};
    return &self->device;
}

struct file *file_of_device(struct device *device)
{
    return device->submit == submit ? &CONTAINER_OF(device, struct file_device, device)->file
                                    : NULL;
}
