/* The means that an op's steps share: geometry, waiting, locks and device requests. */
#include <errno.h>
#include <string.h>

#include "engine/private.h"

#define FIT_FADING (1 - 1.0 / 4096)

static void resume(struct op *op, int result)
{
    if (result < 0 && op->result == 0)
        op->result = result;
    if (!op->client->engine->closing)
        op->step(op);
}

static void resume_task(struct task *task)
{
    resume(CONTAINER_OF(task, struct op, task), 0);
}

static void resume_waiter(struct waiter *waiter, int result)
{
    resume(CONTAINER_OF(waiter, struct op, waiter), result);
}

void op_init(struct op *op, struct client *client)
{
    *op = (struct op){.client = client, .waiter.wake = resume_waiter};
    task_init(&op->task, resume_task);
    list_init(&op->waiter.link);
}

static size_t blocks_bytes(uint64_t blocks)
{
    return round_up(blocks * sizeof(struct op_block), PAGE_BYTES);
}

size_t op_memory_bytes(const struct engine *engine, uint64_t blocks)
{
    return blocks_bytes(blocks) + 2 * blocks * engine->block_bytes;
}

void op_use_memory(struct op *op, void *memory, uint64_t blocks)
{
    op->memory = memory;
    op->memory_bytes = op_memory_bytes(op->client->engine, blocks);
    op->memory_blocks = blocks;
    op->blocks = memory;
    op->data = (uint8_t *)memory + blocks_bytes(blocks);
    op->shadow = op->data + blocks * op->client->engine->block_bytes;
}

void op_set_piece(struct op *op, uint64_t offset, uint64_t end)
{
    uint32_t block_bytes = op->client->engine->block_bytes;
    op->offset = offset;
    op->end = end;
    op->first = offset / block_bytes;
    op->count = div_round_up(end, block_bytes) - op->first;
}

void op_clear_blocks(struct op *op)
{
    const struct client *client = op->client;
    INVARIANT(op->count <= op->memory_blocks);
    for (uint64_t i = 0; i < op->count; i++)
        memset(&op->blocks[i], 0, offsetof(struct op_block, io));
    op->blocks_in_use = op->count;
    /* Clean data seen before or during a purge must not be cached after it. */
    op->purge_count = client->purge_count - (client->purge >= PURGE_CLEAN);
}

uint8_t *op_data_at(const struct op *op, uint64_t offset)
{
    return op->data + (offset - op->first * op->client->engine->block_bytes);
}

static sector_mask sectors_in(const struct op *op, uint64_t block, uint64_t first, uint64_t end)
{
    uint64_t per_block = op->client->engine->block_bytes / SECTOR_BYTES, base = block * per_block;
    return sectors_between(max_u64(first, base) - base,
                           min_u64(max_u64(end, base) - base, per_block));
}

sector_mask op_touched(const struct op *op, uint64_t block)
{
    return sectors_in(op, block, op->offset / SECTOR_BYTES, div_round_up(op->end, SECTOR_BYTES));
}

/* A disk's last sector may be short. */
sector_mask op_covered(const struct op *op, uint64_t block)
{
    uint64_t end = op->end + (op->end == op->client->record.size_bytes ? SECTOR_BYTES - 1 : 0);
    return sectors_in(op, block, div_round_up(op->offset, SECTOR_BYTES), end / SECTOR_BYTES);
}

bool op_overlaps_dirty(const struct op *op)
{
    const struct client *client = op->client;
    for (uint64_t block = op->first;
         map_next_dirty(&client->map, &block) && block < op->first + op->count; block++)
        if (map_dirty_sectors(&client->map, block) & op_touched(op, block))
            return true;
    return false;
}

void op_yield(struct op *op, op_step *step)
{
    op->step = step;
    loop_defer(op->client->engine->loop, &op->task);
}

struct waiter *op_waiter(struct op *op, op_step *step)
{
    op->step = step;
    op->waiter.mark = 0;
    return &op->waiter;
}

/* Whatever a guest waits for, even through another op, is as pressing as the guest. */
static void hurry_holders(struct list *locks, const struct range_lock *wanted)
{
    struct range_lock reach = *wanted;
    for (struct list *node = wanted->link.prev; node != locks; node = node->prev) {
        const struct range_lock *lock = CONTAINER_OF(node, struct range_lock, link);
        if (!range_lock_conflicts(lock, &reach))
            continue;
        struct op *holder = CONTAINER_OF(lock->on_grant, struct op, task);
        holder->is_awaited = true;
        op_promote(holder);
        if (!lock->granted) {
            reach.first = min_u64(reach.first, lock->first);
            reach.last = max_u64(reach.last, lock->last);
            reach.exclusive |= lock->exclusive;
        }
    }
}

static void acquire(struct op *op, struct list *locks, struct range_lock *lock, bool exclusive,
                    op_step *step)
{
    *lock = (struct range_lock){.first = op->first,
                                .last = op->first + op->count - 1,
                                .exclusive = exclusive,
                                .on_grant = &op->task};
    op->step = step;
    if (range_lock_acquire(locks, lock)) {
        step(op);
        return;
    }
    op->has_waited = true;
    if (op->request && !op->is_background)
        hurry_holders(locks, lock);
}

void op_lock(struct op *op, bool exclusive, op_step *step)
{
    acquire(op, &op->client->locks, &op->lock, exclusive && RULE(requests_in_order), step);
}

/* Orders the cleaner's writes and a guest's. Writes into the cache need not wait for either. */
void op_lock_backing(struct op *op, op_step *step)
{
    acquire(op, &op->client->backing_locks, &op->backing_lock, RULE(backing_writes_in_order), step);
}

void op_unlock_backing(struct op *op)
{
    range_lock_release(&op->client->backing_locks, &op->backing_lock, op->client->engine->loop);
}

static unsigned flags_of(const struct op *op)
{
    if (op->is_background)
        return IO_BACKGROUND;
    return op->is_awaited || (op->request && op->type == REQUEST_WRITE) ? IO_AWAITED : 0;
}

static struct lane *lane_for(const struct client *client, struct lane *lane)
{
    lane->weight = client->plan.weight;
    lane->target_ns = client->plan.latency_target_ns;
    return lane;
}

void op_promote(struct op *op)
{
    struct client *client = op->client;
    struct engine *engine = client->engine;
    if (!op->is_background && !op->is_awaited)
        return;
    op->is_background = false;
    io_queue_promote(&client->disk->queue, lane_for(client, &client->disk_lane), op, flags_of(op));
    for (unsigned i = 0; op->pending_ios && i < engine->map.slots.pool_count; i++)
        io_queue_promote(&engine->queues[i], lane_for(client, &client->ssd_lanes[i]), op,
                         flags_of(op));
}

/* The time that the disk spent on earlier requests is not this one's. */
static void measure_disk(const struct op *op, const struct io *io, uint64_t now_ns)
{
    struct disk_queue *disk = op->client->disk;
    struct disk_fit *fit = &op->client->disk_fit;
    double ns = (double)(now_ns - max_u64(op->io_started_ns, disk->done_ns)),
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

static void backing_io_done(struct io *io)
{
    struct op *op = io->owner;
    struct client *client = op->client;
    struct client_counters *counters = &client->counters;
    uint64_t now_ns = loop_now(client->engine->loop);
    io_queue_done(&client->disk->queue, &client->disk_lane, io, op->io_started_ns);
    measure_disk(op, io, now_ns);
    if (op->request && io->result == 0)
        flusher_note_disk_io(client, io);
    if (io->result < 0 && io->result != -ENOTSUP) {
        counters->backing_errors++;
        if (log_limit_allows(&client->log_limit, now_ns))
            log_error("client %s: cannot %s its backing disk at byte %llu: %s", client->record.name,
                      io->type == IO_READ || io->type == IO_EXTENTS ? "read" : "write",
                      (unsigned long long)io->offset, strerror(-io->result));
    } else if (io->type == IO_READ) {
        counters->backing_reads++;
        counters->backing_read_bytes += io->length;
        counters->backing_read_ns += now_ns - op->io_started_ns;
    } else if (io->type == IO_WRITE) {
        counters->backing_writes++;
        counters->backing_write_bytes += io->length;
        counters->backing_write_ns += now_ns - op->io_started_ns;
    }
    resume(op, io->result);
}

void op_backing_io(struct op *op, struct io io, op_step *step)
{
    struct client *client = op->client;
    io.flags |= flags_of(op);
    io.done = backing_io_done;
    io.owner = op;
    op->backing_io = io;
    op->step = step;
    op->io_started_ns = loop_now(client->engine->loop);
    io_queue_submit(&client->disk->queue, lane_for(client, &client->disk_lane), client->backing,
                    &op->backing_io);
}

/* Hands the result to each block of the request, where the next step finds it. */
static void cache_io_done(struct io *io)
{
    struct op *op = io->owner;
    struct engine *engine = op->client->engine;
    struct client_counters *counters = &op->client->counters;
    struct op_block *block = CONTAINER_OF(io, struct op_block, io);
    slot_id id = io->type == IO_READ ? block->slot : block->fresh;
    unsigned member = slot_member(&engine->map.slots, id);
    io_queue_done(&engine->queues[member], &op->client->ssd_lanes[member], io, op->io_started_ns);
    for (uint32_t i = 1; i < io->length / engine->block_bytes; i++)
        block[i].io.result = io->result;
    if (io->type == IO_READ) {
        counters->ssd_reads++;
        counters->ssd_read_bytes += io->length;
        counters->ssd_read_ns += loop_now(engine->loop) - op->io_started_ns;
    } else {
        counters->ssd_write_bytes += io->length;
        engine->data_write_bytes += io->length;
    }
    if (--op->pending_ios == 0)
        resume(op, 0);
}

static slot_id slot_for(const struct op *op, enum io_type type, uint64_t index)
{
    return type == IO_READ ? op->blocks[index].slot : op->blocks[index].fresh;
}

void op_cache_io(struct op *op, enum io_type type, op_step *step)
{
    struct engine *engine = op->client->engine;
    op->step = step;
    op->io_started_ns = loop_now(engine->loop);
    for (uint64_t i = 0, length; i < op->count; i += length) {
        slot_id id = slot_for(op, type, i);
        length = 1;
        if (!id)
            continue;
        unsigned member = slot_member(&engine->map.slots, id);
        const struct slot_pool *pool = &engine->map.slots.pools[member];
        struct device *device = engine->info->members[member].device;
        struct io *io = &op->blocks[i].io;
        if (!device) {
            io->result = -ENODEV;
            continue;
        }
        struct io_queue *queue = &engine->queues[member];
        struct lane *lane = lane_for(op->client, &op->client->ssd_lanes[member]);
        uint64_t most = io_queue_most_bytes(queue, lane, flags_of(op)) / engine->block_bytes;
        while (i + length < op->count && id + length < pool->end && length < most &&
               slot_for(op, type, i + length) == id + length)
            length++;
        *io = (struct io){.type = type,
                          .flags = flags_of(op),
                          .offset = slot_offset(&engine->map.slots, id),
                          .length = (uint32_t)length * engine->block_bytes,
                          .data = op->data + i * engine->block_bytes,
                          .done = cache_io_done,
                          .owner = op};

        op->pending_ios++;
        io_queue_submit(queue, lane, device, io);
    }
    if (op->pending_ios == 0)
        step(op);
}
