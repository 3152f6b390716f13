#include "device/resender.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/memory.h"

#define FLUSH_AFTER_NS (5 * NS_PER_S)
#define RESEND_DEPTH 16U
/* A request that a server does not survive must not be sent for ever. */
#define RESTARTS_MAX 4U

/* A request on its way to the disk. A change stays on as its own copy. */
struct entry {
    struct list link;
    struct resender *resender;
    struct io *request, io; /* the first is NULL once it is answered, and for our own flush */
    uint64_t serial;        /* a change's place in the order; the last that a flush covers */
    unsigned restarts;
    bool is_resending;
    uint8_t data[];
};

struct resender {
    struct device device, *disk;
    struct list held, at_disk, kept; /* entries; the kept ones in the order of their answers */
    size_t bytes, bound_bytes;       /* of the changes that are at the disk or kept */
    uint64_t serial;
    bool is_flushing, wants_flush;
    struct task task, timer;

    bool is_stale;     /* the disk may lack kept changes */
    bool must_rewind;  /* and also those that this round has sent */
    bool has_failed;   /* the last round did */
    struct list *next; /* to be sent in this round; NULL between rounds */
    struct list *oldest_resending;
    unsigned resending, restarts;
    int round_result;
};

static struct entry *entry_of(struct list *node)
{
    return CONTAINER_OF(node, struct entry, link);
}

/* A trim promises nothing, so it need not be repeated. */
static size_t cost_of(const struct io *io)
{
    if (io->type == IO_WRITE)
        return max_u64(io->length, PAGE_BYTES);
    return io->type == IO_ZERO ? PAGE_BYTES : 0;
}

static bool share_a_page(const struct io *one, const struct io *other)
{
    return round_down(one->offset, PAGE_BYTES) < other->offset + other->length &&
           round_down(other->offset, PAGE_BYTES) < one->offset + one->length;
}

static void wake(struct resender *resender)
{
    loop_defer(resender->device.loop, &resender->task);
}

static void answer(struct io *request, int result)
{
    if (!request)
        return;
    request->result = result == -ECONNRESET ? -EIO : result;
    if (request->type == IO_FLUSH && result < 0)
        request->flags |= IO_NOTHING_LOST;
    request->done(request);
}

static void finish(struct entry *entry, int result)
{
    struct io *request = entry->request;
    free(entry);
    answer(request, result);
}

/* They have waited for what has just failed, and would only wait as long again. */
static void fail_held(struct resender *resender, int result)
{
    struct list failed;
    list_init(&failed);
    list_splice(&failed, &resender->held);
    resender->wants_flush = false;
    for (struct list *node; (node = list_pop(&failed));)
        finish(entry_of(node), result);
}

static void note_loss(struct resender *resender)
{
    resender->is_stale = resender->must_rewind = true;
}

static void keep(struct entry *entry)
{
    struct resender *resender = entry->resender;
    struct io *request = entry->request;
    entry->request = NULL;
    entry->serial = ++resender->serial;
    entry->io.flags &= ~(unsigned)(IO_FAST | IO_BACKGROUND);
    list_append(&resender->kept, &entry->link);
    resender->bytes += cost_of(&entry->io);
    resender->wants_flush |= !resender->is_flushing && resender->bytes > resender->bound_bytes / 2;
    answer(request, 0);
}

static void drop_flushed(struct resender *resender, uint64_t serial)
{
    LIST_FOR_EACH_SAFE (node, &resender->kept) {
        if (entry_of(node)->serial > serial)
            break;
        list_remove(node);
        resender->bytes -= cost_of(&entry_of(node)->io);
        free(entry_of(node));
    }
    if (list_is_empty(&resender->kept))
        task_cancel(&resender->timer);
}

static bool reads_kept_range(const struct resender *resender, const struct io *io)
{
    if ((io->type != IO_READ && io->type != IO_EXTENTS) || (io->flags & IO_WITNESS))
        return false;
    LIST_FOR_EACH (node, &resender->kept)
        if (share_a_page(io, &entry_of(node)->io))
            return true;
    return false;
}

static void disk_answered(struct io *io)
{
    struct entry *entry = io->owner;
    struct resender *resender = entry->resender;
    int result = io->result;
    list_remove(&entry->link);
    resender->bytes -= cost_of(io);
    resender->is_flushing &= io->type != IO_FLUSH;
    wake(resender);
    /* What passed the news of a loss has met a disk that lacks the kept changes. */
    if (result == 0 && resender->is_stale &&
        (io->type == IO_FLUSH || reads_kept_range(resender, io)))
        result = -ECONNRESET;
    else if (result == -ECONNRESET || (result < 0 && io->type == IO_FLUSH))
        note_loss(resender);

    if (result == -ECONNRESET && entry->restarts++ < RESTARTS_MAX) {
        list_append(&resender->held, &entry->link);
    } else if (result == 0 && cost_of(io)) {
        keep(entry);
    } else {
        if (io->type == IO_FLUSH && result == 0)
            drop_flushed(resender, entry->serial);
        else if (io->type == IO_FLUSH)
            fail_held(resender, result);
        finish(entry, result);
    }
}

static void send_to_disk(struct entry *entry)
{
    struct resender *resender = entry->resender;
    if (entry->io.type == IO_FLUSH) {
        resender->is_flushing = true;
        resender->wants_flush = false;
        entry->serial = resender->serial;
    }
    resender->bytes += cost_of(&entry->io);
    list_append(&resender->at_disk, &entry->link);
    device_submit(resender->disk, &entry->io);
}

static struct entry *new_entry(struct resender *resender, struct io *request)
{
    size_t data_bytes = request && request->type == IO_WRITE ? request->length : 0;
    struct entry *entry = must_realloc(NULL, 1, sizeof(*entry) + data_bytes);
    *entry = (struct entry){.resender = resender, .request = request, .io.type = IO_FLUSH};
    if (request)
        entry->io = *request;
    if (data_bytes)
        entry->io.data = memcpy(entry->data, request->data, data_bytes);
    entry->io.done = disk_answered;
    entry->io.owner = entry;
    return entry;
}

static bool has_room(const struct resender *resender, const struct io *io)
{
    return cost_of(io) == 0 || resender->bytes == 0 ||
           resender->bytes + cost_of(io) <= resender->bound_bytes;
}

/* One flush runs at a time: a disk reports a loss to only one of two. */
static bool may_send(const struct resender *resender, const struct io *io)
{
    if (io->flags & IO_WITNESS)
        return true;
    /* A disk that takes no writes, as when it is full, can still be read elsewhere. */
    if (resender->is_stale)
        return resender->has_failed && io->type == IO_READ && !reads_kept_range(resender, io);
    return io->type == IO_FLUSH ? !resender->is_flushing : has_room(resender, io);
}

static void resent(struct io *io)
{
    struct entry *entry = io->owner;
    struct resender *resender = entry->resender;
    entry->is_resending = false;
    resender->resending--;
    if (io->result == -ECONNRESET && resender->restarts++ < RESTARTS_MAX)
        note_loss(resender);
    else if (io->result < 0)
        resender->round_result = io->result;
    wake(resender);
}

static bool next_must_wait(struct resender *resender)
{
    const struct io *io = &entry_of(resender->next)->io;
    while (resender->oldest_resending != resender->next &&
           !entry_of(resender->oldest_resending)->is_resending)
        resender->oldest_resending = resender->oldest_resending->next;
    for (struct list *node = resender->oldest_resending; node != resender->next; node = node->next)
        if (entry_of(node)->is_resending && share_a_page(io, &entry_of(node)->io))
            return true;
    return resender->resending == RESEND_DEPTH;
}

static bool round_goes_on(const struct resender *resender)
{
    return !resender->must_rewind && resender->round_result == 0 &&
           resender->next != &resender->kept;
}

static void end_round(struct resender *resender)
{
    int result = resender->round_result;
    resender->next = NULL;
    wake(resender);
    if (result == 0 && resender->must_rewind)
        return;
    resender->restarts = 0;
    resender->is_stale = resender->has_failed = result < 0;
    if (result < 0)
        fail_held(resender, result);
}

static bool has_only_reads_at_disk(const struct resender *resender)
{
    LIST_FOR_EACH (node, &resender->at_disk) {
        const struct io *io = &entry_of(node)->io;
        if (io->type != IO_READ || reads_kept_range(resender, io))
            return false;
    }
    return true;
}

/* A round sends every kept change. It begins when the list cannot change any more. */
static void advance_round(struct resender *resender)
{
    if (!resender->next) {
        bool is_awaited = resender->wants_flush || !list_is_empty(&resender->held);
        if (!is_awaited || !has_only_reads_at_disk(resender))
            return;
        resender->next = resender->oldest_resending = resender->kept.next;
        resender->must_rewind = false;
        resender->round_result = 0;
    }
    while (round_goes_on(resender) && !next_must_wait(resender)) {
        struct entry *entry = entry_of(resender->next);
        resender->next = resender->next->next;
        resender->resending++;
        entry->is_resending = true;
        entry->io.done = resent;
        device_submit(resender->disk, &entry->io);
    }
    if (resender->resending == 0)
        end_round(resender);
}

/* A small change does not pass a large one that waits for room. */
static void pass_held(struct resender *resender)
{
    bool is_full = false;
    LIST_FOR_EACH_SAFE (node, &resender->held) {
        struct entry *entry = entry_of(node);
        is_full |= !has_room(resender, &entry->io);
        if (!may_send(resender, &entry->io) || (is_full && cost_of(&entry->io)))
            continue;
        list_remove(node);
        send_to_disk(entry);
    }
    if ((is_full || resender->wants_flush) && !resender->is_flushing &&
        !list_is_empty(&resender->kept))
        send_to_disk(new_entry(resender, NULL));
}

static void advance(struct task *task)
{
    struct resender *resender = CONTAINER_OF(task, struct resender, task);
    struct loop *loop = resender->device.loop;
    if (!list_is_empty(&resender->kept) && !task_is_pending(&resender->timer))
        loop_schedule(loop, &resender->timer, loop_now(loop) + FLUSH_AFTER_NS);
    if (resender->is_stale)
        advance_round(resender);
    else
        pass_held(resender);
}

static void flush_is_due(struct task *task)
{
    struct resender *resender = CONTAINER_OF(task, struct resender, timer);
    resender->wants_flush = true;
    wake(resender);
}

static void submit(struct device *device, struct io *io)
{
    struct resender *resender = CONTAINER_OF(device, struct resender, device);
    struct entry *entry = new_entry(resender, io);
    if (may_send(resender, io) && (!cost_of(io) || list_is_empty(&resender->held))) {
        send_to_disk(entry);
    } else {
        list_append(&resender->held, &entry->link);
        wake(resender);
    }
}

static void close_resender(struct device *device)
{
    struct resender *resender = CONTAINER_OF(device, struct resender, device);
    task_cancel(&resender->task);
    task_cancel(&resender->timer);
    resender->disk->close(resender->disk);
    list_splice(&resender->kept, &resender->held);
    list_splice(&resender->kept, &resender->at_disk);
    for (struct list *node; (node = list_pop(&resender->kept));)
        free(entry_of(node));
    free(resender);
}

struct device *resender_new(struct device *disk, size_t bound_bytes)
{
    struct resender *resender = must_calloc(1, sizeof(*resender));
    resender->device = *disk;
    resender->device.submit = submit;
    resender->device.close = close_resender;
    resender->disk = disk;
    resender->bound_bytes = bound_bytes;
    list_init(&resender->held);
    list_init(&resender->at_disk);
    list_init(&resender->kept);
    task_init(&resender->task, advance);
    task_init(&resender->timer, flush_is_due);
    return &resender->device;
}

struct device *resender_disk(const struct device *resender)
{
    return CONTAINER_OF(resender, struct resender, device)->disk;
}
