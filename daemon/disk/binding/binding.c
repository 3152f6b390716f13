/*
 * The operations on a binding other than its opening: claim, unclaim, freeze, thaw, close and
 * discard. binding.h charts the states. Each operation is a chain of steps, which reads from the
 * bottom up.
 */
#include <errno.h>
#include <string.h>

#include "disk/binding/steps.h"

static bool is_open(const struct binding *binding)
{
    return binding->state != BINDING_CLOSED;
}

bool binding_is_claimed(const struct binding *binding)
{
    return binding->state == BINDING_CLAIMED;
}

uint64_t client_dirty_bytes(const struct client *client)
{
    struct client_status status = {0};
    if (client)
        client_status(client, &status);
    return status.dirty_bytes;
}

bool describe_lost_writes(const struct client *client, struct error *error)
{
    struct client_status status = {0};
    if (client)
        client_status(client, &status);
    if (status.lost_write_bytes == 0)
        return false;
    error_set(error, 0,
              "%s may have lost writes that the guest was told of as done, so flushes fail until "
              "they are written again. Stop the guest, accept the loss with 'nbdcachectl release "
              "--force %s', and check the guest's file system",
              client_record(client)->locator, client_record(client)->name);
    return true;
}

void recall_lost_writes(struct client *client)
{
    if (client && (stamp_of_record(client_record(client)).flags & STAMP_LOST_WRITES))
        client_recall_loss(client);
}

static void take_loss_off_stamp(struct client *client)
{
    struct disk_record record = *client_record(client);
    struct stamp stamp = stamp_of_record(&record);
    if (!(stamp.flags & STAMP_LOST_WRITES))
        return;
    stamp.flags &= ~(unsigned)STAMP_LOST_WRITES;
    stamp.lineage = 0;
    stamp_format(&stamp, record.stamp);
    client_set_record(client, &record);
}

/* A guest that is still connected must not go on as if nothing had been lost. */
static void end_lineage_if_lost(struct guard *guard)
{
    guard_follow_losses(guard);
    if (guard->stamp.flags & STAMP_LOST_WRITES)
        guard->stamp.lineage = guard->stamp.lineage % LINEAGE_MAX + 1;
}

void binding_accept_loss(struct binding *binding)
{
    struct client *client =
        binding->cache ? engine_find_client(binding->cache->engine, binding->config.name) : NULL;
    if (is_open(binding))
        end_lineage_if_lost(binding->guard);
    if (client)
        client_accept_loss(client);
    if (is_open(binding))
        guard_follow_losses(binding->guard);
    else if (client)
        take_loss_off_stamp(client);
}

bool binding_cannot_flush(const struct binding *binding)
{
    return is_open(binding) && binding->backing.kind->cannot_flush(binding->guard->disk);
}

bool binding_sees_changes(const struct binding *binding)
{
    return binding->backing.times != TIMES_NONE;
}

bool binding_is_cut_off(const struct binding *binding)
{
    return is_open(binding) && !watch_connection(&binding->watch);
}

bool binding_has_grown(const struct binding *binding)
{
    return is_open(binding) && watch_has_seen_growth(&binding->watch);
}

const char *binding_fault(const struct binding *binding)
{
    return is_open(binding) && binding->watch.fault ? binding->watch.message.text : NULL;
}

void binding_set_write_policy(struct binding *binding, enum write_policy policy)
{
    binding->config.settings.write_policy = policy;
    if (is_open(binding))
        watch_set_shared(&binding->watch, policy == WRITE_POLICY_OFF);
}

static void publish(struct binding *binding, bool claims, bool is_final, binding_step *then)
{
    binding->publication =
        (struct publication){.claims = claims, .is_final = is_final, .then = then};
    binding_publish(binding);
}

static bool is_in_use(const struct binding *binding)
{
    return binding->guard->stamp.flags & STAMP_IN_USE;
}

static void finish_claiming(struct binding *binding)
{
    binding->result = binding->publication.result;
    binding_finish(binding);
}

static void finish_as_stale(struct binding *binding)
{
    binding->result =
        error_set(&binding->error, -ESTALE, "%s has changed", binding->config.backing);
    if (binding_fault(binding))
        binding->error = binding->watch.message;
    binding_finish(binding);
}

/* A server that was restarted while nobody used it may have been given other contents. */
static bool has_lost_idle_server(const struct binding *binding)
{
    uint64_t connection = watch_connection(&binding->watch);
    return !binding_is_claimed(binding) &&
           (connection == 0 || connection != binding->idle_connection);
}

void binding_keep_locks(const struct binding *binding)
{
    file_keep(&binding->backing.file, binding->config.name, binding->config.backing);
}

bool binding_vouches_for_disk(const struct binding *binding)
{
    return !binding_sees_changes(binding) && !binding_fault(binding) &&
           !has_lost_idle_server(binding);
}

static void claim_if_unchanged(struct binding *binding)
{
    const struct watch *watch = &binding->watch;
    const struct stamp *stamp = &binding->guard->stamp;
    bool was_touched = !is_in_use(binding) && stamp->changed_ns &&
                       stamp->changed_ns != watch->seen.changed_ns && !binding->is_frozen;
    /* Growth hides a write from a file's times. Other disks have none, and grow while open. */
    bool may_hide_write = binding_has_grown(binding) && binding_sees_changes(binding);
    if (watch->fault || may_hide_write || was_touched || has_lost_idle_server(binding)) {
        finish_as_stale(binding);
    } else if (binding_is_claimed(binding) || binding->backing.read_only) {
        binding_enter(binding, BINDING_CLAIMED);
        binding_finish(binding);
    } else {
        publish(binding, true, false, finish_claiming);
    }
}

void binding_claim(struct binding *binding, client_callback *done, void *context)
{
    bool needs_witnesses = !binding_is_claimed(binding) && binding->backing.times != TIMES_LOCAL;
    binding_begin(binding, done, context);
    if (has_lost_idle_server(binding) || binding->watch.fault)
        binding_step_after(binding, 0, finish_as_stale);
    else if (!binding->backing.kind->has_file && binding_is_claimed(binding))
        binding_step_after(binding, 0, binding_finish);
    else
        watch_inspect(&binding->watch, needs_witnesses ? ALL_WITNESSES : 0,
                      binding_waiter(binding, claim_if_unchanged));
}

static void note_failed_flush(struct binding *binding, int result)
{
    if (result < 0 && binding->result == 0 && binding_fault(binding))
        binding->result = error_set(&binding->error, result, "%s", binding_fault(binding));
    else if (result < 0 && binding->result == 0 &&
             describe_lost_writes(binding->client, &binding->error))
        binding->result = result;
    else if (result < 0 && binding->result == 0)
        binding->result = error_set(&binding->error, result, "cannot flush %s: %s",
                                    binding->config.backing, strerror(-result));
}

static void unclaim_if_flushed(struct binding *binding)
{
    note_failed_flush(binding, binding->step_result);
    if (binding->result < 0 || client_dirty_bytes(binding->client))
        binding_finish(binding);
    else
        publish(binding, false, true, binding_finish);
}

void binding_unclaim(struct binding *binding, client_callback *done, void *context)
{
    binding_begin(binding, done, context);
    binding->idle_connection = watch_connection(&binding->watch);
    if (binding->backing.read_only) {
        binding_enter(binding, BINDING_OPEN);
        binding_step_after(binding, 0, binding_finish);
    } else {
        guard_refresh(binding->guard, binding_waiter(binding, unclaim_if_flushed));
    }
}

static void set_locks(struct job *job)
{
    const struct binding *binding = binding_of(job);
    binding->backing.kind->admit_readers(&binding->backing, binding->is_frozen);
}

static void finish_freezing(struct binding *binding)
{
    if (binding_fault(binding))
        finish_as_stale(binding);
    else
        binding_finish(binding);
}

static void move_mark(struct binding *binding)
{
    if (binding_is_claimed(binding) && !binding->backing.read_only && binding_sees_changes(binding))
        publish(binding, true, false, finish_freezing);
    else
        watch_inspect(&binding->watch, 0, binding_waiter(binding, finish_freezing));
}

void binding_freeze(struct binding *binding, client_callback *done, void *context)
{
    binding_begin(binding, done, context);
    binding->is_frozen = true;
    binding_run_off_loop(binding, set_locks, move_mark);
}

void binding_thaw(struct binding *binding, client_callback *done, void *context)
{
    binding_begin(binding, done, context);
    binding->is_frozen = false;
    binding_run_off_loop(binding, set_locks, move_mark);
}

/* A disk that failed to flush may still change by our own writes, so its stamp stays in use. */
static void stamp_for_closing(struct binding *binding)
{
    binding->is_frozen = false;
    publish(binding,
            client_dirty_bytes(binding->client) > 0 ||
                (binding->keeps_claim && !binding->backing.read_only),
            binding->result == 0 && binding->step_result == 0, binding_let_go);
}

/* A disk that was never claimed still has the stamp with which it was opened. */
static void detached(void *context, int result)
{
    struct binding *binding = context;
    note_failed_flush(binding, result);
    binding->step_result = 0;
    guard_follow_losses(binding->guard);
    if (!is_in_use(binding))
        binding_step_after(binding, 0, binding_let_go);
    else if (result < 0 || !watch_connection(&binding->watch))
        stamp_for_closing(binding);
    else
        guard_refresh(binding->guard, binding_waiter(binding, stamp_for_closing));
}

void binding_close(struct binding *binding, client_callback *done, void *context)
{
    binding_begin(binding, done, context);
    client_detach(binding->client, detached, binding);
}

void binding_allow_late_writes(struct binding *binding)
{
    struct guard *guard = binding->guard;
    if (!guard || guard->changes_begun == guard->changes_ended || !guard->stamp.modified_until_ns)
        return;
    guard->stamp.modified_until_ns = UINT64_MAX;
    guard_save(guard, NULL);
}

/* The record names the disk that the client had. Only the state directory is told of that one. */
static void drop_claims(struct job *job)
{
    struct binding *binding = binding_of(job);
    struct backing *backing = &binding->backing;
    const char *state_dir = binding->cache->config->state_dir;
    bool was_known = backing->record.identity[0];
    if (was_known)
        claim_remove(&(struct claim_site){state_dir, &backing->record, &backing->file});
    int result = backing_open(backing, &binding->error);
    binding->result = was_known ? 0 : result;
    if (result < 0)
        return;
    struct claim_site site = backing_claim_site(backing, state_dir);
    if (!mark_remove(&site))
        binding->result = error_set(&binding->error, -EIO, "cannot take the claim off %s: %s",
                                    binding->config.backing, strerror(errno));
    claim_remove(&site);
    backing->kind->close(backing);
}

static void forgotten(void *context, int result)
{
    struct binding *binding = context;
    if (result < 0) {
        binding->result = error_set(&binding->error, result, "cannot write the cache's journal");
        binding_finish(binding);
    } else {
        binding_run_off_loop(binding, drop_claims, binding_finish);
    }
}

void binding_discard(struct binding *binding, client_callback *done, void *context)
{
    struct engine *engine = binding->cache->engine;
    struct client *client = engine ? engine_find_client(engine, binding->config.name) : NULL;
    binding_begin(binding, done, context);
    binding->backing = (struct backing){.config = &binding->config,
                                        .use_direct = binding->cache->config->use_direct,
                                        .lock_patience_ns = LOCK_PATIENCE_NS,
                                        .file = FILE_CLOSED};
    if (client) {
        binding->backing.record = *client_record(client);
        client_forget(client, forgotten, binding);
    } else {
        forgotten(binding, 0);
    }
}
