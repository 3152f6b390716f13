#include "sim_disk.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/bounds.h"
#include "common/memory.h"
#include "common/random.h"

#define DEFAULT_LATENCY_NS (100 * NS_PER_US)

struct change {
    struct list link;
    uint64_t number, offset, length;
    uint8_t data[];
};

struct flight {
    struct list link;
    struct task task;
    struct sim_disk *disk;
    struct io *io;
    uint64_t covers; /* a flush: the writes that had completed when it was submitted */
    bool is_reset;
};

static struct change *change_of(struct list *node)
{
    return CONTAINER_OF(node, struct change, link);
}

static struct flight *flight_of(struct list *node)
{
    return CONTAINER_OF(node, struct flight, link);
}

static bool is_refused(const struct sim_disk *disk, const struct io *io)
{
    return disk->faults.no_trim && (io->type == IO_TRIM || (io->flags & IO_FAST));
}

/* NULL data is zeroes. */
static void write_unsynced(struct sim_disk *disk, uint64_t offset, const void *data,
                           uint64_t length)
{
    struct change *change = must_calloc(1, sizeof(*change) + length);
    change->number = ++disk->completed_writes;
    change->offset = offset;
    change->length = length;
    if (data)
        memcpy(change->data, data, length);
    memcpy(disk->current + offset, change->data, length);
    list_append(&disk->unsynced, &change->link);
}

/* Keeps all of a write, none of it, or some sectors: in `image`, or else as a write to `disk`. */
static void write_partly(struct sim_disk *disk, uint8_t *image, uint64_t offset,
                         const uint8_t *data, uint64_t length)
{
    enum {
        KEEP,
        DROP,
        TEAR,
        FATES
    } fate = (int)random_below(&disk->random, FATES);
    for (uint64_t at = offset, next; at < offset + length && fate != DROP; at = next) {
        next = fate == KEEP ? UINT64_MAX : round_up(at + 1, SECTOR_BYTES);
        next = min_u64(next, offset + length);
        if (fate == TEAR && random_below(&disk->random, 2))
            continue;
        if (!image)
            write_unsynced(disk, at, data ? data + (at - offset) : NULL, next - at);
        else if (data)
            memcpy(image + at, data + (at - offset), next - at);
        else
            memset(image + at, 0, next - at);
    }
}

static void forget_unsynced(struct sim_disk *disk, uint64_t up_to, bool make_durable)
{
    LIST_FOR_EACH_SAFE (node, &disk->unsynced) {
        struct change *change = change_of(node);
        if (change->number > up_to)
            break;
        if (make_durable)
            memcpy(disk->durable + change->offset, change->data, change->length);
        list_remove(node);
        free(change);
    }
}

static void drop_unsynced(struct sim_disk *disk)
{
    forget_unsynced(disk, UINT64_MAX, false);
    memcpy(disk->current, disk->durable, disk->device.size_bytes);
}

static int fault(struct sim_disk *disk, int error)
{
    return error && random_below(&disk->random, max_u64(disk->faults.one_in, 1)) == 0 ? error : 0;
}

static int flush(struct sim_disk *disk, uint64_t covers)
{
    int result = fault(disk, disk->faults.flush_error);
    if (result == 0)
        forget_unsynced(disk, covers, true);
    else if (disk->faults.flush_error_drops)
        drop_unsynced(disk);
    return result;
}

/* Sectors of zeroes count as holes. */
static void list_extents(const struct sim_disk *disk, const struct io *io)
{
    static const uint8_t zeroes[SECTOR_BYTES];
    struct extent_list *list = io->data;
    list->count = 0;
    for (uint64_t at = io->offset, next; at < io->offset + io->length; at = next) {
        next = min_u64(round_up(at + 1, SECTOR_BYTES), io->offset + io->length);
        uint32_t flags =
            memcmp(disk->current + at, zeroes, next - at) ? 0 : EXTENT_HOLE | EXTENT_ZERO;
        if (list->count == 0 || list->extents[list->count - 1].flags != flags) {
            if (list->count == EXTENTS_MAX)
                return;
            list->extents[list->count++] = (struct extent){.flags = flags};
        }
        list->extents[list->count - 1].length += (uint32_t)(next - at);
    }
}

static int perform(struct sim_disk *disk, const struct flight *flight)
{
    const struct io *io = flight->io;
    const uint8_t *data = io->type == IO_WRITE ? io->data : NULL;
    if (flight->is_reset || disk->owes_reset) {
        disk->owes_reset = false;
        return -ECONNRESET;
    }
    if (io->type == IO_FLUSH)
        return flush(disk, flight->covers);
    if (is_refused(disk, io))
        return -ENOTSUP;
    int result =
        fault(disk, io_changes_data(io) ? disk->faults.write_error : disk->faults.read_error);
    if (io_changes_data(io) && result < 0)
        write_partly(disk, NULL, io->offset, data, io->length);
    else if (io_changes_data(io))
        write_unsynced(disk, io->offset, data, io->length);
    else if (io->type == IO_EXTENTS)
        list_extents(disk, io);
    else if (result < 0)
        memset(io->data, 0xee, io->length);
    else
        memcpy(io->data, disk->current + io->offset, io->length);
    return result;
}

static void complete(struct task *task)
{
    struct flight *flight = CONTAINER_OF(task, struct flight, task);
    struct io *io = flight->io;
    if (flight->disk->hung)
        return;
    io->result = perform(flight->disk, flight);
    list_remove(&flight->link);
    free(flight);
    io->done(io);
}

/* Mostly quick, and now and then slow enough for much else to overtake it. */
static void schedule(struct flight *flight)
{
    struct sim_disk *disk = flight->disk;
    const struct io *io = flight->io;
    if (disk->channels && io->type != IO_FLUSH && !(io->flags & IO_BUFFERED)) {
        uint64_t service_ns = disk->latency_ns * (90 + random_below(&disk->random, 21)) / 100 +
                              disk->kib_ns * io->length / KIB;
        loop_schedule(disk->device.loop, &flight->task,
                      sim_channels_serve(disk->channels, loop_now(disk->device.loop), service_ns));
        return;
    }
    uint64_t most_ns =
        disk->latency_ns * (disk->channels || random_below(&disk->random, 8) ? 2 : 40);
    if (io->type == IO_READ && io->flags == (IO_BACKGROUND | IO_APART))
        most_ns += disk->index_read_ns;
    loop_schedule(disk->device.loop, &flight->task,
                  loop_now(disk->device.loop) + 1 + random_below(&disk->random, most_ns));
}

static void check_contract(const struct sim_disk *disk, const struct io *io)
{
    INVARIANT(io->type == IO_FLUSH ||
              (io->length > 0 && io->offset + io->length <= disk->device.size_bytes));
    if (!io_changes_data(io) || disk->allows_overlap)
        return;
    LIST_FOR_EACH (node, &disk->in_flight) {
        const struct io *other = flight_of(node)->io;
        INVARIANT(!io_changes_data(other) ||
                  round_up(other->offset + other->length, PAGE_BYTES) <= io->offset ||
                  round_up(io->offset + io->length, PAGE_BYTES) <= other->offset);
    }
}

static void submit(struct device *device, struct io *io)
{
    struct sim_disk *disk = CONTAINER_OF(device, struct sim_disk, device);
    check_contract(disk, io);
    struct flight *flight = must_calloc(1, sizeof(*flight));
    *flight = (struct flight){.disk = disk, .io = io, .covers = disk->completed_writes};
    task_init(&flight->task, complete);
    list_append(&disk->in_flight, &flight->link);
    schedule(flight);
    disk->reads += io->type == IO_READ;
    disk->flushes += io->type == IO_FLUSH;
    disk->writes += io_changes_data(io);
    if (io_changes_data(io))
        disk->changed_ns = loop_now(device->loop);
    disk->written_bytes += io->type == IO_WRITE ? io->length : 0;
    if (disk->on_change && (io_changes_data(io) || io->type == IO_FLUSH))
        disk->on_change(disk->context);
}

/* Requests in flight are never answered. The disk can be used again. */
static void close_disk(struct device *device)
{
    struct sim_disk *disk = CONTAINER_OF(device, struct sim_disk, device);
    for (struct list *node; (node = list_pop(&disk->in_flight));) {
        task_cancel(&flight_of(node)->task);
        free(flight_of(node));
    }
}

static struct sim_disk *allocate(struct loop *loop, const char *name, uint64_t size_bytes,
                                 uint64_t seed)
{
    struct sim_disk *disk = must_calloc(1, sizeof(*disk));
    disk->device = (struct device){.submit = submit,
                                   .close = close_disk,
                                   .loop = loop,
                                   .name = name,
                                   .size_bytes = size_bytes};
    disk->random = seed;
    disk->latency_ns = DEFAULT_LATENCY_NS;
    list_init(&disk->unsynced);
    list_init(&disk->in_flight);
    return disk;
}

struct sim_disk *sim_disk_new(struct loop *loop, const char *name, uint64_t size_bytes,
                              uint64_t seed)
{
    struct sim_disk *disk = allocate(loop, name, size_bytes, seed);
    disk->current = must_calloc(size_bytes, 1);
    disk->durable = must_calloc(size_bytes, 1);
    return disk;
}

static uint8_t *copy_of(const uint8_t *image, uint64_t bytes)
{
    return memcpy(must_realloc(NULL, bytes, 1), image, bytes);
}

struct sim_disk *sim_disk_after(const struct sim_disk *disk, enum crash crash, struct loop *loop,
                                uint64_t seed)
{
    uint64_t size = disk->device.size_bytes;
    struct sim_disk *after = allocate(loop, disk->device.name, size, seed);
    after->latency_ns = disk->latency_ns;
    after->changed_ns = disk->changed_ns;
    after->device.medium = disk->device.medium;
    after->allows_overlap = disk->allows_overlap;
    after->faults.no_trim = disk->faults.no_trim;
    after->durable = copy_of(disk->durable, size);
    uint8_t *image = crash == CRASH_POWER ? after->durable : NULL;
    if (!image)
        after->current = copy_of(disk->durable, size);
    LIST_FOR_EACH (node, &disk->unsynced) {
        const struct change *change = change_of(node);
        if (image)
            write_partly(after, image, change->offset, change->data, change->length);
        else
            write_unsynced(after, change->offset, change->data, change->length);
    }
    LIST_FOR_EACH (node, &disk->in_flight) {
        const struct io *io = flight_of(node)->io;
        if (io_changes_data(io) && !is_refused(disk, io))
            write_partly(after, image, io->offset, io->type == IO_WRITE ? io->data : NULL,
                         io->length);
    }
    if (image)
        after->current = copy_of(image, size);
    return after;
}

void sim_disk_free(struct sim_disk *disk)
{
    forget_unsynced(disk, UINT64_MAX, false);
    close_disk(&disk->device);
    free(disk->current);
    free(disk->durable);
    free(disk);
}

void sim_disk_set_hung(struct sim_disk *disk, bool hung)
{
    disk->hung = hung;
    LIST_FOR_EACH (node, &disk->in_flight)
        schedule(flight_of(node));
}

bool sim_disk_reads_ahead(const struct sim_disk *disk, uint64_t offset, uint64_t length)
{
    LIST_FOR_EACH (node, &disk->in_flight) {
        const struct io *io = flight_of(node)->io;
        if ((io->flags & IO_APART) && io->offset < offset + length &&
            offset < io->offset + io->length)
            return true;
    }
    return false;
}

void sim_disk_grow(struct sim_disk *disk, uint64_t size_bytes)
{
    uint64_t old_bytes = disk->device.size_bytes;
    disk->current = must_realloc(disk->current, size_bytes, 1);
    disk->durable = must_realloc(disk->durable, size_bytes, 1);
    memset(disk->current + old_bytes, 0, size_bytes - old_bytes);
    memset(disk->durable + old_bytes, 0, size_bytes - old_bytes);
    disk->device.size_bytes = size_bytes;
}

void sim_disk_cut(struct sim_disk *disk, uint64_t size_bytes)
{
    if (size_bytes == disk->device.size_bytes)
        return;
    LIST_FOR_EACH (node, &disk->in_flight)
        INVARIANT(flight_of(node)->io->offset + flight_of(node)->io->length <= size_bytes);
    sim_disk_sync(disk);
    disk->device.size_bytes = size_bytes;
}

bool sim_disk_is_trimming(const struct sim_disk *disk)
{
    LIST_FOR_EACH (node, &disk->in_flight)
        if (flight_of(node)->io->type == IO_TRIM)
            return true;
    return false;
}

void sim_disk_restart(struct sim_disk *disk)
{
    drop_unsynced(disk);
    disk->owes_reset = true;
    LIST_FOR_EACH (node, &disk->in_flight)
        flight_of(node)->is_reset = true;
}

void sim_disk_sync(struct sim_disk *disk)
{
    forget_unsynced(disk, UINT64_MAX, true);
}

void sim_disk_rot(struct sim_disk *disk, uint64_t offset, uint8_t bits)
{
    disk->current[offset] ^= bits;
    disk->durable[offset] ^= bits;
    LIST_FOR_EACH (node, &disk->unsynced) {
        struct change *change = change_of(node);
        if (offset >= change->offset && offset < change->offset + change->length)
            change->data[offset - change->offset] ^= bits;
    }
}

void sim_disk_poke(struct sim_disk *disk, uint64_t offset, const void *data, size_t length)
{
    sim_disk_sync(disk);
    memcpy(disk->current + offset, data, length);
    memcpy(disk->durable + offset, data, length);
}
