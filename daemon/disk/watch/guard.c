#include "disk/watch/guard.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "store/rules.h"

/* A change after a pause this long has the disk inspected first. */
#define PAUSE_NS (10 * NS_PER_MS)
/* Reading witnesses costs seeks, so a disk that is flushed often has them read only this often. */
#define RETAKE_NS NS_PER_S
/* The bound on the file's time is set this far ahead, and moved on while changes still fit. */
#define LEASE_NS (5 * NS_PER_S)
#define LEASE_RENEWAL_NS (3 * NS_PER_S)
/* The kernel gives a file its time a little after a change has passed the guard. */
#define LEASE_MARGIN_NS (2 * NS_PER_S)

/* So many of the movable witnesses lie under dirty data. The others follow the writes. */
#define DIRTY_WITNESSES 3U
#define NO_PAGE UINT64_MAX

/* One request on its way through the guard. */
struct passage {
    struct list link;
    struct guard *guard;
    struct io *request, io; /* the first is NULL for the guard's own flush */
    struct waiter waiter, *refresh;
    /* What a flush makes durable. */
    uint64_t covers_changes;
    uint32_t covers_witnesses;
};

static struct passage *passage_of(struct list *node)
{
    return CONTAINER_OF(node, struct passage, link);
}

static void pass_held(struct guard *guard);
static void begin_retake(struct guard *guard);

static void begin_save(struct guard *guard)
{
    if (guard->is_saving || !guard->needs_saving)
        return;
    struct disk_record record = *client_record(guard->client);
    guard->is_saving = true;
    guard->needs_saving = false;
    guard->saving = guard->stamp;
    list_splice(&guard->this_save, &guard->next_save);
    stamp_format(&guard->saving, record.stamp);
    client_set_record(guard->client, &record);
    client_await_record(guard->client, &guard->save_waiter);
}

/* Changes go on even if the journal cannot be written, as dirty data must be able to leave. */
static void save_ended(struct waiter *waiter, int result)
{
    struct guard *guard = CONTAINER_OF(waiter, struct guard, save_waiter);
    struct list finished;
    list_init(&finished);
    list_splice(&finished, &guard->this_save);
    guard->saved = guard->saving;
    guard->is_saving = false;
    pass_held(guard);
    begin_save(guard);
    waiters_wake(&finished, UINT64_MAX, result);
}

void guard_save(struct guard *guard, struct waiter *waiter)
{
    if (waiter)
        list_append(&guard->next_save, &waiter->link);
    guard->needs_saving = true;
    begin_save(guard);
}

static bool allows_time(const struct stamp *stamp, uint64_t now_ns, uint64_t margin_ns)
{
    return stamp->modified_until_ns == 0 ||
           (stamp->modified_ns <= now_ns && now_ns + margin_ns <= stamp->modified_until_ns);
}

static bool allows(const struct guard *guard, const struct stamp *stamp, const struct io *io)
{
    const struct witnesses *witnesses = &stamp->witnesses;
    return !(witnesses_within(witnesses, io->offset, io->length) & witnesses_known(witnesses)) &&
           (!guard->wall_ns || !RULE(time_bound_precedes_change) ||
            allows_time(stamp, guard->wall_ns(), LEASE_MARGIN_NS));
}

/* True if the stamp has changed. */
static bool renew_lease(struct guard *guard)
{
    struct stamp *stamp = &guard->stamp;
    uint64_t now_ns = guard->wall_ns ? guard->wall_ns() : 0;
    if (!guard->wall_ns || allows_time(stamp, now_ns, LEASE_RENEWAL_NS))
        return false;
    stamp->modified_ns = now_ns < stamp->modified_ns ? 0 : stamp->modified_ns;
    stamp->modified_until_ns = max_u64(stamp->modified_until_ns, now_ns + LEASE_NS);
    return true;
}

void guard_follow_slow_changes(struct guard *guard)
{
    if (guard->changes_begun != guard->changes_ended && renew_lease(guard))
        guard_save(guard, NULL);
}

/* Takes from the stamp whatever this change would contradict. */
static void make_way(struct guard *guard, const struct io *io)
{
    struct stamp *stamp = &guard->stamp;
    uint32_t touched = witnesses_within(&stamp->witnesses, io->offset, io->length);
    bool forgets = touched & witnesses_known(&stamp->witnesses);
    witnesses_forget(&stamp->witnesses, touched);
    guard->durable &= ~touched;
    guard->under_dirty &= ~touched;
    guard->trimmed = io->type == IO_TRIM ? guard->trimmed | touched : guard->trimmed;
    guard->retake.set &= ~touched;
    LIST_FOR_EACH (node, &guard->at_disk)
        passage_of(node)->covers_witnesses &= ~touched;
    if (renew_lease(guard) || forgets)
        guard_save(guard, NULL);
}

static void note_change(struct guard *guard)
{
    guard->last_change_ns = loop_now(guard->device.loop);
    if (!guard->wall_ns)
        return;
    uint64_t now_ns = guard->wall_ns();
    guard->first_wall_ns = min_u64(guard->first_wall_ns, now_ns);
    guard->latest_wall_ns = max_u64(guard->latest_wall_ns, now_ns);
}

static void finish_refreshes(struct guard *guard)
{
    list_splice(&guard->next_save, &guard->refreshes);
    guard_save(guard, NULL);
}

static void refresh_flushed(struct guard *guard, struct waiter *waiter, const struct io *flush)
{
    if (flush->result < 0) {
        /* A disk reports a loss only once, and it is the engine that has to hear of it. */
        guard->has_lost_changes |= !(flush->flags & IO_NOTHING_LOST);
        waiter->wake(waiter, flush->result);
        return;
    }
    list_append(&guard->refreshes, &waiter->link);
    begin_retake(guard);
}

/* The guard may be closed by the callback, so that comes last. */
static void answer(struct passage *passage)
{
    struct guard *guard = passage->guard;
    struct io *request = passage->request;
    list_remove(&passage->link);
    list_append(&guard->spare, &passage->link);
    if (request) {
        request->result = passage->io.result;
        request->flags |= passage->io.flags & IO_NOTHING_LOST;
        if (request->type == IO_FLUSH && request->result < 0)
            loop_defer(guard->device.loop, &guard->loss_task);
        request->done(request);
    } else {
        refresh_flushed(guard, passage->refresh, &passage->io);
    }
}

static void answer_one(struct task *task)
{
    struct guard *guard = CONTAINER_OF(task, struct guard, answer_task);
    struct passage *passage = passage_of(list_pop(&guard->answered));
    if (!list_is_empty(&guard->answered))
        loop_defer(guard->device.loop, task);
    answer(passage);
}

static void answer_soon(struct passage *passage, int result)
{
    passage->io.result = result;
    list_append(&passage->guard->answered, &passage->link);
    loop_defer(passage->guard->device.loop, &passage->guard->answer_task);
}

static void flush_inspected(struct waiter *waiter, int result)
{
    struct passage *passage = CONTAINER_OF(waiter, struct passage, waiter);
    struct guard *guard = passage->guard;
    struct loop *loop = guard->device.loop;
    (void)result;
    if (guard->refusal) {
        passage->io.result = -EIO;
        passage->io.flags |= IO_NOTHING_LOST;
    } else {
        guard->changes_flushed = max_u64(guard->changes_flushed, passage->covers_changes);
        guard->durable |= passage->covers_witnesses;
        if (!task_is_pending(&guard->retake_timer))
            loop_schedule(loop, &guard->retake_timer, loop_now(loop) + RETAKE_NS);
    }
    answer(passage);
}

static void disk_answered(struct io *io)
{
    struct passage *passage = io->owner;
    struct guard *guard = passage->guard;
    if (io_changes_data(io)) {
        guard->changes_ended++;
        note_change(guard);
    }
    if (io->type == IO_WRITE && io->result == 0) {
        guard->newest_page = io->offset / PAGE_BYTES;
        guard->trimmed &= ~witnesses_within(&guard->stamp.witnesses, io->offset, io->length);
    }
    passage->waiter.wake = flush_inspected;
    if (io->type != IO_FLUSH || io->result < 0)
        answer(passage);
    else if (!guard->inspect || !guard->inspect(guard->context, io, &passage->waiter))
        flush_inspected(&passage->waiter, 0);
}

static void send_to_disk(struct passage *passage)
{
    list_append(&passage->guard->at_disk, &passage->link);
    device_submit(passage->guard->disk, &passage->io);
}

static void try_change(struct passage *passage)
{
    struct guard *guard = passage->guard;
    const struct io *io = &passage->io;
    if (guard->refusal || !guard->disk) {
        answer_soon(passage, -EIO);
        return;
    }
    make_way(guard, io);
    bool is_allowed = allows(guard, &guard->saved, io) && allows(guard, &guard->saving, io);
    if (guard->is_inspecting || (!is_allowed && RULE(stamp_precedes_change))) {
        list_append(&guard->held, &passage->link);
        if (!guard->is_inspecting && !guard->is_saving)
            guard_save(guard, NULL);
        return;
    }
    guard->changes_begun++;
    note_change(guard);
    send_to_disk(passage);
}

static void pass_held(struct guard *guard)
{
    struct list held;
    list_init(&held);
    list_splice(&held, &guard->held);
    for (struct list *node; (node = list_pop(&held));)
        try_change(passage_of(node));
}

static void pause_inspected(struct waiter *waiter, int result)
{
    struct guard *guard = CONTAINER_OF(waiter, struct guard, pause_waiter);
    (void)result;
    guard->is_inspecting = false;
    guard->inspected_ns = loop_now(guard->device.loop);
    pass_held(guard);
}

static void submit_change(struct passage *passage)
{
    struct guard *guard = passage->guard;
    bool follows_pause = guard->changes_begun == guard->changes_ended &&
                         loop_now(guard->device.loop) >=
                             max_u64(guard->last_change_ns, guard->inspected_ns) + PAUSE_NS;
    if (follows_pause && guard->inspect && !guard->is_inspecting && !guard->refusal)
        guard->is_inspecting = guard->inspect(guard->context, &passage->io, &guard->pause_waiter);
    try_change(passage);
}

static void submit_flush(struct passage *passage)
{
    struct guard *guard = passage->guard;
    if (guard->changes_flushed == guard->changes_ended && !guard->has_lost_changes) {
        answer_soon(passage, 0);
        return;
    }
    if (guard->refusal || !guard->disk || guard->has_lost_changes) {
        passage->io.flags |= guard->has_lost_changes ? 0 : IO_NOTHING_LOST;
        guard->has_lost_changes &= guard->refusal || !guard->disk || !passage->request;
        answer_soon(passage, -EIO);
        return;
    }
    passage->covers_changes = guard->changes_ended;
    passage->covers_witnesses = ALL_WITNESSES;
    LIST_FOR_EACH (node, &guard->at_disk) {
        const struct io *io = &passage_of(node)->io;
        if (io_changes_data(io) && RULE(witness_waits_for_flush))
            passage->covers_witnesses &=
                ~witnesses_within(&guard->stamp.witnesses, io->offset, io->length);
    }
    send_to_disk(passage);
}

static struct passage *new_passage(struct guard *guard, struct io *request)
{
    struct list *spare = list_pop(&guard->spare);
    struct passage *passage = spare ? passage_of(spare) : must_calloc(1, sizeof(*passage));
    *passage = (struct passage){.guard = guard, .request = request, .io.type = IO_FLUSH};
    if (request)
        passage->io = *request;
    passage->io.done = disk_answered;
    passage->io.owner = passage;
    return passage;
}

static void submit(struct device *device, struct io *io)
{
    struct guard *guard = CONTAINER_OF(device, struct guard, device);
    struct passage *passage = new_passage(guard, io);
    if (io->type == IO_FLUSH)
        submit_flush(passage);
    else if (io_changes_data(io))
        submit_change(passage);
    else if (!guard->disk || (guard->refusal == GUARD_REFUSES_ALL && !(io->flags & IO_WITNESS)))
        answer_soon(passage, -EIO);
    else
        send_to_disk(passage);
}

/* A witness that a change touched meanwhile has left the reading's set. */
static void retake_ended(struct witness_reading *reading)
{
    struct guard *guard = CONTAINER_OF(reading, struct guard, retake);
    uint32_t taken = guard->refusal || guard->takes_no_witnesses ? 0 : reading->set;
    for (unsigned i = 0; i < WITNESSES; i++)
        if (taken & (1U << i))
            guard->stamp.witnesses.hashes[i] = reading->found.hashes[i];
    bool was_unread = guard->stamp.flags & STAMP_UNREAD;
    bool is_unread = (taken || was_unread) && !witnesses_known(&guard->stamp.witnesses);
    guard->stamp.flags =
        (guard->stamp.flags & ~(unsigned)STAMP_UNREAD) | (is_unread ? STAMP_UNREAD : 0);
    /* Those that could not be read wait for the next flush, unless there are no others. */
    if (!is_unread)
        guard->durable &= ~reading->set;
    if (!list_is_empty(&guard->refreshes) && is_unread)
        finish_refreshes(guard);
    else if (!list_is_empty(&guard->refreshes))
        begin_retake(guard);
    else if (taken && !(was_unread && is_unread))
        guard_save(guard, NULL);
}

static bool has_witness(const struct guard *guard, uint64_t page)
{
    return witnesses_within(&guard->stamp.witnesses, page * PAGE_BYTES, PAGE_BYTES) != 0;
}

static void move_witness(struct guard *guard, unsigned slot, uint64_t page, bool is_durable)
{
    uint32_t bit = 1U << (FIXED_WITNESSES + slot);
    witnesses_forget(&guard->stamp.witnesses, bit);
    guard->stamp.witnesses.movable_pages[slot] = page;
    guard->durable = is_durable ? guard->durable | bit : guard->durable & ~bit;
    guard->trimmed &= ~bit;
    LIST_FOR_EACH (node, &guard->at_disk)
        passage_of(node)->covers_witnesses &= ~bit;
}

/* An older copy of the disk differs where it was written last. */
static void follow_writes(struct guard *guard, bool is_flushed)
{
    if (guard->newest_page != NO_PAGE && !has_witness(guard, guard->newest_page)) {
        move_witness(guard, DIRTY_WITNESSES + guard->next_recent, guard->newest_page, is_flushed);
        guard->next_recent = (guard->next_recent + 1) % (MOVABLE_WITNESSES - DIRTY_WITNESSES);
    }
    guard->newest_page = NO_PAGE;
}

/* A newer copy differs under the dirty data, if this cache is an old one that was put back. */
static void follow_dirty_data(struct guard *guard, bool is_flushed)
{
    for (unsigned slot = 0; slot < DIRTY_WITNESSES; slot++) {
        uint32_t bit = 1U << (FIXED_WITNESSES + slot);
        uint64_t offset = guard->device.size_bytes / DIRTY_WITNESSES * slot;
        for (unsigned tries = 0; tries < WITNESSES && !(guard->under_dirty & bit); tries++) {
            if (!client_next_dirty_block(guard->client, &offset)) {
                offset = 0;
            } else if (has_witness(guard, offset / PAGE_BYTES)) {
                offset++;
            } else {
                move_witness(guard, slot, offset / PAGE_BYTES, is_flushed);
                guard->under_dirty |= bit;
            }
        }
    }
}

static void begin_retake(struct guard *guard)
{
    const struct witnesses *witnesses = &guard->stamp.witnesses;
    bool is_flushed = guard->changes_flushed == guard->changes_begun;
    bool may_take = !guard->refusal && !guard->takes_no_witnesses;
    if (guard->retake.in_flight)
        return;
    if (may_take) {
        follow_writes(guard, is_flushed);
        follow_dirty_data(guard, is_flushed);
    }
    uint32_t wanted = may_take ? guard->durable & ~guard->trimmed & ~witnesses_known(witnesses) : 0;
    /* The first page has a fixed witness, so a movable one that lies there is not in use. */
    for (unsigned i = 0; i < MOVABLE_WITNESSES; i++)
        wanted &= ~((uint32_t)(witnesses->movable_pages[i] == 0) << (FIXED_WITNESSES + i));
    if (!witnesses_read(&guard->retake, &guard->device, witnesses, wanted, IO_BACKGROUND) &&
        !list_is_empty(&guard->refreshes))
        finish_refreshes(guard);
}

static void retake_is_due(struct task *task)
{
    begin_retake(CONTAINER_OF(task, struct guard, retake_timer));
}

void guard_follow_dirty_data(struct guard *guard)
{
    if (!task_is_pending(&guard->retake_timer))
        begin_retake(guard);
}

void guard_follow_losses(struct guard *guard)
{
    struct client_status status;
    client_status(guard->client, &status);
    if ((status.lost_write_bytes > 0) == ((guard->stamp.flags & STAMP_LOST_WRITES) != 0))
        return;
    guard->stamp.flags ^= STAMP_LOST_WRITES;
    guard_save(guard, NULL);
}

static void flush_has_failed(struct task *task)
{
    guard_follow_losses(CONTAINER_OF(task, struct guard, loss_task));
}

void guard_refresh(struct guard *guard, struct waiter *waiter)
{
    struct passage *passage = new_passage(guard, NULL);
    passage->refresh = waiter;
    submit_flush(passage);
}

bool guard_is_idle(const struct guard *guard)
{
    return list_is_empty(&guard->held) && list_is_empty(&guard->at_disk) &&
           list_is_empty(&guard->answered) && !guard->is_saving && !guard->is_inspecting;
}

bool guard_pause(struct guard *guard)
{
    task_cancel(&guard->retake_timer);
    return guard_is_idle(guard);
}

void guard_forget_times(struct guard *guard, struct waiter *waiter)
{
    struct stamp *stamp = &guard->stamp;
    stamp->flags |= STAMP_IN_USE;
    if (RULE(time_bound_goes_before_growth))
        stamp->modified_ns = stamp->modified_until_ns = stamp->changed_ns = 0;
    guard_save(guard, waiter);
}

void guard_grow(struct guard *guard, uint64_t size_bytes)
{
    struct disk_record record = *client_record(guard->client);
    uint32_t moved = witnesses_spread(&guard->stamp.witnesses, size_bytes);
    if (RULE(moved_witnesses_go_with_size))
        witnesses_forget(&guard->stamp.witnesses, moved);
    guard->durable &= ~moved;
    guard->trimmed &= ~moved;
    guard->under_dirty &= ~moved;
    guard->retake.set &= ~moved;
    /* It counts as a change, so that the next flush reaches the disk. */
    guard->changes_begun++;
    guard->changes_ended++;
    note_change(guard);
    guard->device.size_bytes = record.size_bytes = size_bytes;
    stamp_format(&guard->stamp, record.stamp);
    client_set_record(guard->client, &record);
    guard_save(guard, NULL);
}

bool guard_replace_disk(struct guard *guard, struct device *disk)
{
    if (!list_is_empty(&guard->at_disk))
        return false;
    if (guard->disk)
        guard->disk->close(guard->disk);
    guard->disk = disk;
    guard->has_lost_changes |= guard->changes_flushed != guard->changes_ended;
    return true;
}

static void free_passages(struct list *passages)
{
    for (struct list *node; (node = list_pop(passages));)
        free(passage_of(node));
}

static void close_guard(struct device *device)
{
    struct guard *guard = CONTAINER_OF(device, struct guard, device);
    task_cancel(&guard->answer_task);
    task_cancel(&guard->retake_timer);
    task_cancel(&guard->loss_task);
    if (guard->disk)
        guard->disk->close(guard->disk);
    /* Only a simulated crash leaves anything but spare ones. */
    for (unsigned i = 0; i < WITNESSES; i++)
        free(guard->retake.ios[i].data);
    free_passages(&guard->held);
    free_passages(&guard->at_disk);
    free_passages(&guard->answered);
    free_passages(&guard->spare);
    free((char *)guard->device.name);
    free(guard);
}

struct guard *guard_new(struct device *disk, struct client *client)
{
    struct guard *guard = must_calloc(1, sizeof(*guard));
    guard->device = *disk;
    guard->device.submit = submit;
    guard->device.close = close_guard;
    guard->device.name = must_strdup(disk->name);
    guard->disk = disk;
    guard->client = client;
    guard->stamp = guard->saving = guard->saved = stamp_of_record(client_record(client));
    /* Whoever had the disk before may have left writes that are not flushed. */
    guard->changes_begun = guard->changes_ended = 1;
    guard->first_wall_ns = UINT64_MAX;
    guard->newest_page = NO_PAGE;
    guard->pause_waiter.wake = pause_inspected;
    guard->save_waiter.wake = save_ended;
    guard->retake.done = retake_ended;
    task_init(&guard->answer_task, answer_one);
    task_init(&guard->retake_timer, retake_is_due);
    task_init(&guard->loss_task, flush_has_failed);
    if (guard->stamp.flags & STAMP_LOST_WRITES)
        client_recall_loss(client);
    struct list *lists[] = {&guard->held,      &guard->at_disk,   &guard->answered, &guard->spare,
                            &guard->this_save, &guard->next_save, &guard->refreshes};
    for (size_t i = 0; i < ARRAY_LENGTH(lists); i++)
        list_init(lists[i]);
    return guard;
}
