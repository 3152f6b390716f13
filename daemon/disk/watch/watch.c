#include "disk/watch/watch.h"

#include <errno.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "common/clock.h"
#include "disk/evidence/verdict.h"

#define TICK_NS NS_PER_S
/* After this long without a change, the stamp gets the file's exact time. */
#define QUIET_NS (500 * NS_PER_MS)
/* Write-back that resumes after this long reads witnesses first, where there are no times. */
#define WITNESS_PAUSE_NS (200 * NS_PER_MS)
/* Some file systems round a time down by as much as this. */
#define TIME_SLACK_NS (2 * NS_PER_S)
/* A file that seems changed is looked at again after this long, until its size holds still. */
#define SETTLE_NS (20 * NS_PER_MS)
#define SETTLE_LOOKS_MAX 25U

static bool has_file(const struct watch *watch)
{
    return watch->backing->kind->has_file;
}

static bool is_on_trial(const struct watch *watch)
{
    return watch->backing->kind->is_on_trial(watch->guard->disk);
}

static struct client_status status_of_client(const struct watch *watch)
{
    struct client_status status;
    client_status(watch->guard->client, &status);
    return status;
}

static void update_sharing(struct watch *watch)
{
    struct guard *guard = watch->guard;
    if (watch->wants_sharing == watch->is_shared ||
        (watch->wants_sharing && status_of_client(watch).dirty_bytes > 0))
        return;
    watch->is_shared = guard->takes_no_witnesses = watch->wants_sharing;
    if (!watch->is_shared)
        return;
    /* They are read again as soon as the sharing ends. */
    guard->durable |= witnesses_known(&guard->stamp.witnesses);
    witnesses_forget(&guard->stamp.witnesses, ALL_WITNESSES);
    guard->stamp.modified_ns = guard->stamp.modified_until_ns = guard->stamp.changed_ns = 0;
    guard_save(guard, NULL);
}

static void describe_fault(struct watch *watch)
{
    static const char *const causes[] = {
        [FAULT_DROPPED_OUT] = "has dropped out",
        [FAULT_DELETED] = "was deleted or moved away while it was in use",
        [FAULT_REPLACED] = "was replaced by another disk while it was in use",
        [FAULT_OVERWRITTEN] = "was changed by another program while it was in use",
        [FAULT_OTHER_CONTENTS] = "was changed by someone else, or is another disk now",
        [FAULT_UNREADABLE] = "is connected again, but cannot be read to see if it is the same disk",
        [FAULT_UNPROVEN] = "is connected again, but the cache has no samples to recognise it by",
    };
    const struct client_config *config = watch->backing->config;
    error_set(&watch->message, 0,
              "%s %s. Nothing more is written to it, and dirty data stays in the cache. %s "
              "'nbdcachectl recover --force %s' to write that data to the disk that is there now, "
              "or 'nbdcachectl recover --discard %s' to drop it",
              config->backing, causes[watch->fault],
              watch->fault == FAULT_OVERWRITTEN || watch->fault == FAULT_UNPROVEN
                  ? "Stop the guest, and run"
                  : "Put the disk back; or stop the guest, and run",
              config->name, config->name);
}

static void set_fault(struct watch *watch, enum disk_fault fault)
{
    struct guard *guard = watch->guard;
    if (fault == watch->fault || watch->fault == FAULT_OVERWRITTEN)
        return;
    watch->fault = fault;
    guard->refusal = fault == FAULT_NONE  ? GUARD_REFUSES_NOTHING
                     : is_on_trial(watch) ? GUARD_REFUSES_ALL
                                          : GUARD_REFUSES_CHANGES;
    if (fault == FAULT_OVERWRITTEN) {
        guard->stamp.flags |= STAMP_OVERWRITTEN;
        guard_save(guard, NULL);
    }
    if (fault != FAULT_NONE)
        describe_fault(watch);
    watch->on_change(watch);
}

static void look(struct job *job)
{
    struct watch *watch = CONTAINER_OF(job, struct watch, job);
    struct sighting *sighting = &watch->sighting;
    const struct backing *backing = watch->backing;
    const char *path = backing->config->backing;
    struct error ignored;
    if (sighting->earlier_looks)
        nanosleep(&(struct timespec){.tv_nsec = SETTLE_NS}, NULL);
    sighting->has_synced = sighting->has_synced && file_sync_times(&backing->file);
    sighting->heard_other_writer |= writers_heard_other(watch->listener);
    sighting->held = backing->kind->state(backing);
    sighting->at_path = state_of_path(path);
    if (sighting->at_path.error || is_same_file(&sighting->held, &sighting->at_path) ||
        !path_has_identity(path, backing->record.identity))
        return;
    sighting->candidate = (struct backing){.config = backing->config,
                                           .read_only = backing->read_only,
                                           .use_direct = backing->use_direct};
    sighting->has_candidate = backing_open(&sighting->candidate, &ignored) == 0;
    if (sighting->has_candidate)
        sighting->candidate_state = backing->kind->state(&sighting->candidate);
}

/* True if no change of ours can have given the file the time that it has. */
static bool has_strange_time(const struct watch *watch)
{
    const struct sighting *sighting = &watch->sighting;
    const struct guard *guard = watch->guard;
    uint64_t modified_ns = sighting->held.modified_ns, seen_ns = watch->seen.modified_ns;
    if (modified_ns == seen_ns)
        return false;
    if (guard->changes_begun == watch->seen_changes)
        return true;
    if (watch->backing->times != TIMES_LOCAL)
        return false;
    return modified_ns + TIME_SLACK_NS < min_u64(seen_ns, guard->first_wall_ns) ||
           (guard->changes_begun == sighting->changes_ended && modified_ns > guard->latest_wall_ns);
}

static void remember_times(struct watch *watch)
{
    const struct sighting *sighting = &watch->sighting;
    struct guard *guard = watch->guard;
    bool has_changed_it = guard->changes_begun != watch->seen_changes;
    if (has_changed_it && sighting->held.modified_ns != watch->seen.modified_ns)
        guard->stamp.flags |= STAMP_TIMES_MOVE;
    watch->seen = sighting->held;
    watch->seen_changes = sighting->changes_ended;
    if (guard->changes_begun != sighting->changes_ended)
        return;
    guard->first_wall_ns = UINT64_MAX;
    if (sighting->has_synced && list_is_empty(&guard->held) && !watch->is_shared) {
        guard->stamp.modified_ns = guard->stamp.modified_until_ns = watch->seen.modified_ns;
        guard_save(guard, NULL);
    }
}

/* Growing a file looks like a write, and times that are not local can move late by themselves. */
static bool was_overwritten(struct watch *watch)
{
    struct sighting *sighting = &watch->sighting;
    bool grew = sighting->held.size_bytes > watch->seen.size_bytes;
    bool is_strange = has_strange_time(watch);
    bool is_certain =
        sighting->heard_other_writer || (is_strange && watch->backing->times == TIMES_LOCAL);
    if (sighting->held.size_bytes < watch->guard->device.size_bytes ||
        (is_certain && !grew && !watch->is_shared))
        return true;
    if (grew || is_strange || watch->fault == FAULT_OTHER_CONTENTS)
        sighting->witnesses = ALL_WITNESSES;
    remember_times(watch);
    return false;
}

static enum disk_fault judge_sighting(struct watch *watch)
{
    const struct sighting *sighting = &watch->sighting;
    if (sighting->held.error)
        return FAULT_DROPPED_OUT;
    if (was_overwritten(watch))
        return FAULT_OVERWRITTEN;
    /* udev takes a device's links away for a moment whenever it looks at the device. */
    bool may_be_absent = watch->backing->file.is_block_device;
    if (sighting->at_path.error == -ENOENT && !may_be_absent)
        return FAULT_DELETED;
    if (!sighting->at_path.error && !is_same_file(&sighting->held, &sighting->at_path))
        return FAULT_REPLACED;
    return FAULT_NONE;
}

static void begin_inspection(struct watch *watch);

static void end_inspection(struct watch *watch)
{
    struct list finished;
    list_init(&finished);
    list_splice(&finished, &watch->running);
    watch->is_inspecting = false;
    if (watch_has_seen_growth(watch))
        watch->on_growth(watch);
    if (watch->is_wanted)
        begin_inspection(watch);
    waiters_wake(&finished, UINT64_MAX, 0);
}

/* A witness that the guard has given up since the reading began may have been written over. */
static enum testimony hear_witnesses(struct watch *watch)
{
    struct witness_reading *reading = &watch->reading;
    const struct witnesses *now = &watch->guard->stamp.witnesses;
    for (unsigned i = 0; i < WITNESSES; i++)
        if (now->hashes[i] != reading->expected.hashes[i] ||
            witness_range(now, i).offset != witness_range(&reading->expected, i).offset)
            reading->set &= ~(1U << i);
    return witnesses_testify(reading);
}

/* As at an opening, dirty data does not go to a server of which no witness could ever be read. */
static bool lacks_proof(const struct watch *watch)
{
    return is_on_trial(watch) && (watch->guard->stamp.flags & STAMP_UNREAD) &&
           status_of_client(watch).dirty_bytes > 0;
}

static void held_disk_was_read(struct witness_reading *reading)
{
    struct watch *watch = CONTAINER_OF(reading, struct watch, reading);
    if (watch->cache->is_closing)
        return;
    enum testimony testimony = hear_witnesses(watch);
    bool is_whole = watch->sighting.witnesses == ALL_WITNESSES;
    bool is_trial = is_whole && is_on_trial(watch) && watch_connection(watch) &&
                    watch_connection(watch) == watch->sighting.connection;
    if (testimony == TESTIMONY_DIFFERENT) {
        set_fault(watch, FAULT_OTHER_CONTENTS);
    } else if (testimony == TESTIMONY_UNREADABLE) {
        if (is_trial)
            set_fault(watch, FAULT_UNREADABLE);
    } else if (testimony == TESTIMONY_NONE && lacks_proof(watch)) {
        set_fault(watch, FAULT_UNPROVEN);
    } else if (is_whole || watch->fault < FAULT_OTHER_CONTENTS) {
        if (is_trial)
            watch->backing->kind->admit(watch->guard->disk);
        set_fault(watch, FAULT_NONE);
    }
    end_inspection(watch);
}

static void read_witnesses(struct watch *watch, struct device *disk,
                           void (*done)(struct witness_reading *))
{
    const struct witnesses *witnesses = &watch->guard->stamp.witnesses;
    watch->reading.done = done;
    if (!witnesses_read(&watch->reading, disk, witnesses,
                        watch->sighting.witnesses & witnesses_known(witnesses), IO_WITNESS))
        done(&watch->reading);
}

static void read_held_disk(struct watch *watch)
{
    watch->sighting.connection = watch_connection(watch);
    read_witnesses(watch, &watch->guard->device, held_disk_was_read);
}

static void forget_descriptors(struct watch *watch)
{
    watch->backing->file.buffered = watch->backing->file.direct = -1;
    if (watch->listener >= 0)
        close(watch->listener);
    watch->listener = -1;
}

static void candidate_was_read(struct witness_reading *reading)
{
    struct watch *watch = CONTAINER_OF(reading, struct watch, reading);
    struct sighting *sighting = &watch->sighting;
    struct guard *guard = watch->guard;
    if (watch->cache->is_closing)
        return;
    struct evidence evidence = {.known = client_record(guard->client),
                                .stamp = guard->stamp,
                                .found = &sighting->candidate.record,
                                .state = sighting->candidate_state,
                                .testimony = hear_witnesses(watch)};
    if (find_difference(&evidence)) {
        set_fault(watch, FAULT_OTHER_CONTENTS);
    } else if (!watch->is_borrowed && guard_replace_disk(guard, sighting->candidate_device)) {
        sighting->candidate_device = NULL;
        forget_descriptors(watch);
        watch->backing->file = sighting->candidate.file;
        watch->listener = backing_listen(watch->backing);
        watch->seen = sighting->candidate_state;
        watch->seen_changes = guard->changes_ended;
        set_fault(watch, FAULT_NONE);
    }
    if (sighting->candidate_device)
        sighting->candidate_device->close(sighting->candidate_device);
    end_inspection(watch);
}

/* The new time, the new size and the event of a file that is grown do not come at one instant. */
static bool needs_another_look(const struct watch *watch)
{
    const struct sighting *sighting = &watch->sighting;
    if (sighting->held.error || sighting->has_candidate || watch->is_shared ||
        watch->fault == FAULT_OVERWRITTEN || sighting->earlier_looks == SETTLE_LOOKS_MAX)
        return false;
    if (sighting->earlier_looks)
        return sighting->held.size_bytes > sighting->earlier_size_bytes;
    return watch->backing->times != TIMES_NONE &&
           (sighting->held.size_bytes > watch->seen.size_bytes || sighting->heard_other_writer ||
            has_strange_time(watch));
}

static void looked(struct job *job)
{
    struct watch *watch = CONTAINER_OF(job, struct watch, job);
    struct sighting *sighting = &watch->sighting;
    if (watch->cache->is_closing)
        return;
    update_sharing(watch);
    if (needs_another_look(watch)) {
        sighting->earlier_looks++;
        sighting->earlier_size_bytes = sighting->held.size_bytes;
        workers_submit(watch->workers, job);
        return;
    }
    enum disk_fault fault = judge_sighting(watch);
    if (fault == FAULT_NONE) {
        read_held_disk(watch);
        return;
    }
    if (!sighting->has_candidate || watch->fault == FAULT_NONE)
        set_fault(watch, fault);
    if (fault == FAULT_DROPPED_OUT && !watch->is_borrowed && guard_replace_disk(watch->guard, NULL))
        forget_descriptors(watch);
    if (!sighting->has_candidate) {
        end_inspection(watch);
        return;
    }
    sighting->witnesses = ALL_WITNESSES;
    sighting->candidate_device =
        sighting->candidate.kind->into_device(&sighting->candidate, watch->cache->real);
    read_witnesses(watch, sighting->candidate_device, candidate_was_read);
}

static void look_at_nothing(struct job *job)
{
    (void)job;
}

static void looked_at_nothing(struct job *job)
{
    struct watch *watch = CONTAINER_OF(job, struct watch, job);
    if (!watch->cache->is_closing)
        read_held_disk(watch);
}

static void begin_inspection(struct watch *watch)
{
    watch->is_inspecting = true;
    watch->sighting = (struct sighting){.changes_ended = watch->guard->changes_ended,
                                        .witnesses = watch->wanted_witnesses,
                                        .has_synced = watch->wants_sync};
    watch->is_wanted = watch->wants_sync = false;
    watch->wanted_witnesses = 0;
    list_splice(&watch->running, &watch->next);
    watch->job = has_file(watch) ? (struct job){.run = look, .done = looked}
                                 : (struct job){.run = look_at_nothing, .done = looked_at_nothing};
    workers_submit(watch->workers, &watch->job);
}

void watch_inspect(struct watch *watch, uint32_t witnesses, struct waiter *waiter)
{
    if (waiter)
        list_append(&watch->next, &waiter->link);
    watch->wanted_witnesses |= witnesses;
    watch->is_wanted = true;
    if (!watch->is_inspecting)
        begin_inspection(watch);
}

/* Each witness is a seek, so a guest's own write waits for none, and write-back for a few. */
static uint32_t witnesses_before(struct watch *watch, const struct io *change)
{
    uint64_t now_ns = loop_now(watch->guard->device.loop);
    if (watch->backing->times == TIMES_LOCAL ||
        now_ns < max_u64(watch->guard->last_change_ns, watch->witnessed_ns) + WITNESS_PAUSE_NS)
        return 0;
    struct client_status status = status_of_client(watch);
    if (status.dirty_bytes == 0 || !(status.draining || (change->flags & IO_BACKGROUND)))
        return 0;
    watch->witnessed_ns = now_ns;
    watch->next_witness = (watch->next_witness + 1) % WITNESSES;
    return status.draining ? ALL_WITNESSES : 1U | 1U << watch->next_witness;
}

static bool inspect_for_guard(void *context, const struct io *cause, struct waiter *waiter)
{
    struct watch *watch = context;
    uint32_t witnesses = cause->type == IO_FLUSH ? 0 : witnesses_before(watch, cause);
    /* A server that is away is inspected when it returns. */
    if (!watch_connection(watch) || (!has_file(watch) && !witnesses))
        return false;
    watch_inspect(watch, witnesses, waiter);
    return true;
}

static void server_reconnected(void *watch)
{
    watch_inspect(watch, ALL_WITNESSES, NULL);
}

static bool wants_exact_time(const struct watch *watch)
{
    const struct guard *guard = watch->guard;
    return watch->backing->times == TIMES_LOCAL && !watch->fault && !watch->is_shared &&
           (guard->stamp.modified_ns != guard->stamp.modified_until_ns ||
            !guard->stamp.modified_ns) &&
           loop_now(guard->device.loop) >= guard->last_change_ns + QUIET_NS &&
           status_of_client(watch).dirty_bytes > 0;
}

static void tick(struct task *task)
{
    struct watch *watch = CONTAINER_OF(task, struct watch, timer);
    struct loop *loop = watch->guard->device.loop;
    if (watch->cache->is_closing)
        return;
    loop_schedule(loop, task, loop_now(loop) + TICK_NS);
    update_sharing(watch);
    guard_follow_losses(watch->guard);
    guard_follow_slow_changes(watch->guard);
    if (watch_connection(watch))
        guard_follow_dirty_data(watch->guard);
    bool is_doubted = watch->fault || is_on_trial(watch);
    if (watch->is_inspecting || watch->fault == FAULT_OVERWRITTEN ||
        (!has_file(watch) && !is_doubted))
        return;
    watch->wants_sync = wants_exact_time(watch);
    watch_inspect(watch, is_doubted ? ALL_WITNESSES : 0, NULL);
}

uint64_t watch_connection(const struct watch *watch)
{
    return watch->backing->kind->connection(watch->guard->disk);
}

void watch_set_shared(struct watch *watch, bool is_shared)
{
    watch->wants_sharing = is_shared;
    update_sharing(watch);
}

void watch_start(struct watch *watch, const struct file_state *state, int listener)
{
    struct guard *guard = watch->guard;
    watch->seen = *state;
    watch->seen_changes = guard->changes_ended;
    watch->listener = listener;
    list_init(&watch->running);
    list_init(&watch->next);
    guard->inspect = inspect_for_guard;
    guard->context = watch;
    guard->wall_ns = watch->backing->times == TIMES_LOCAL ? wall_clock_ns : NULL;
    watch->backing->kind->vet_connections(guard->disk, server_reconnected, watch);
    task_init(&watch->timer, tick);
    watch_resume(watch);
}

bool watch_has_seen_growth(const struct watch *watch)
{
    return max_u64(watch->seen.size_bytes, watch->backing->kind->reach(watch->guard->disk)) >
           watch->guard->device.size_bytes;
}

bool watch_pause(struct watch *watch)
{
    task_cancel(&watch->timer);
    return !watch->is_inspecting;
}

void watch_accept_own_change(struct watch *watch, const struct file_state *state)
{
    watch->seen = *state;
    watch->seen_changes = watch->guard->changes_ended;
}

void watch_resume(struct watch *watch)
{
    struct loop *loop = watch->guard->device.loop;
    loop_schedule(loop, &watch->timer, loop_now(loop) + TICK_NS);
}

bool watch_stop(struct watch *watch)
{
    if (!watch_pause(watch))
        return false;
    if (watch->listener >= 0)
        close(watch->listener);
    watch->listener = -1;
    return true;
}
