/*
 * Finds out whether a binding's disk has grown, makes it grow, and serves the new size. A crash
 * between any two of these steps leaves a record by which the disk is still recognised:
 *
 * 1. The client is detached, and the watch looks once more, so that nobody else's write passes for
 *    ours. Then the watch pauses.
 * 2. The stamp gives up its bound on the file's time, which even a growth that fails may move.
 * 3. The disk grows, and its size is made durable. A record must never be larger than its disk.
 * 4. The witnesses are heard where they lie for the old size.
 * 5. The record gets the new size, and in the same commit loses the witnesses that move with it.
 * 6. Those are read anew, the stamp gets the file's time, and the client is attached again.
 *
 * The disk stays open and locked throughout. The steps read from the bottom up.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "disk/binding/steps.h"

#define RECONNECT_PATIENCE_NS NS_PER_S
#define RECONNECT_POLL_NS (10 * NS_PER_MS)

uint64_t binding_size(const struct binding *binding)
{
    return binding->guard->device.size_bytes;
}

bool binding_can_grow(const struct binding *binding)
{
    return binding->backing.kind->can_grow(&binding->backing);
}

/* The first failure is the one that counts. */
static bool has_failed(struct binding *binding)
{
    if (binding->result == 0 && binding_fault(binding))
        binding->result = error_set(&binding->error, -ESTALE, "%s", binding_fault(binding));
    return binding->result < 0;
}

static void measure_disk(struct job *job)
{
    struct binding *binding = binding_of(job);
    binding->result = binding->backing.kind->measure(&binding->backing,
                                                     &binding->sizing.found_bytes, &binding->error);
}

/* A server that takes only one connection cannot be asked, but ours may be to a larger export. */
static void finish_measuring(struct binding *binding)
{
    uint64_t reach_bytes = binding->backing.kind->reach(binding->guard->disk);
    binding->sizing.found_bytes =
        max_u64(binding->sizing.found_bytes, max_u64(reach_bytes, binding_size(binding)));
    binding_finish(binding);
}

static void measure_when_connected(struct binding *binding)
{
    if (has_failed(binding)) {
        binding_finish(binding);
    } else if (!binding_is_cut_off(binding)) {
        binding_run_off_loop(binding, measure_disk, finish_measuring);
    } else if (monotonic_ns() < binding->sizing.deadline_ns) {
        binding_step_after(binding, RECONNECT_POLL_NS, measure_when_connected);
    } else {
        binding->result = error_set(&binding->error, -ENOTCONN,
                                    "there is no connection to %s; try again when there is",
                                    binding->config.backing);
        binding_finish(binding);
    }
}

void binding_measure(struct binding *binding, client_callback *done, void *context)
{
    binding_begin(binding, done, context);
    binding->sizing = (struct sizing){.deadline_ns = monotonic_ns() + RECONNECT_PATIENCE_NS};
    /* Only a request brings a connection back. */
    if (binding_is_cut_off(binding))
        watch_inspect(&binding->watch, 1, NULL);
    binding_step_after(binding, 0, measure_when_connected);
}

/* The cache has zeroes beyond the old end of a short last block, and the disk may not. */
static void attach_without_short_blocks(struct binding *binding)
{
    size_t count;
    struct clean_block *blocks = client_list_clean(binding->client, &count);
    uint64_t whole_blocks = binding->sizing.old_bytes / binding->sizing.block_bytes;
    for (size_t i = 0; i < count; i++)
        blocks[i].is_confirmed = blocks[i].block < whole_blocks;
    client_attach_confirmed(binding->client, &binding->guard->device, blocks, count);
    free(blocks);
}

static void attach_again(struct binding *binding)
{
    const struct sizing *sizing = &binding->sizing;
    binding_enter(binding, BINDING_CLAIMED);
    if (sizing->is_flushed && sizing->found_bytes > sizing->old_bytes &&
        sizing->old_bytes % sizing->block_bytes)
        attach_without_short_blocks(binding);
    else
        client_attach(binding->client, &binding->guard->device, sizing->is_flushed);
    binding_finish(binding);
}

/* A reader has no claim, so its stamp is a final one. */
static void stamp_anew(struct binding *binding)
{
    bool is_reader = binding->backing.read_only;
    binding->publication =
        (struct publication){.claims = !is_reader, .is_final = is_reader, .then = attach_again};
    binding_publish(binding);
}

static void set_size(struct binding *binding, uint64_t size_bytes)
{
    binding->backing.kind->set_size(&binding->backing, binding->guard->disk, size_bytes);
}

static void record_size(struct binding *binding)
{
    if (has_failed(binding) || binding_is_cut_off(binding)) {
        binding->result =
            binding->result
                ?: error_set(&binding->error, -ENOTCONN,
                             "the connection to %s was lost; try again when it is back",
                             binding->config.backing);
        if (!binding->backing.kind->has_file)
            set_size(binding, binding->sizing.old_bytes);
        attach_again(binding);
        return;
    }
    guard_grow(binding->guard, binding->sizing.wanted_bytes);
    guard_refresh(binding->guard, binding_waiter(binding, stamp_anew));
}

/* A new connection to a server is on trial until an inspection that began after it has ended. */
static void inspect_new_connection(struct binding *binding)
{
    watch_inspect(&binding->watch, 0, binding_waiter(binding, record_size));
}

static void resume_watching(struct binding *binding)
{
    struct sizing *sizing = &binding->sizing;
    if (sizing->wanted_bytes > sizing->found_bytes && !sizing->state.error)
        watch_accept_own_change(&binding->watch, &sizing->state);
    if (binding->result == 0)
        set_size(binding, sizing->wanted_bytes);
    watch_resume(&binding->watch);
    if (binding->result < 0)
        stamp_anew(binding);
    else
        watch_inspect(&binding->watch, ALL_WITNESSES,
                      binding_waiter(binding, inspect_new_connection));
}

static void grow_disk(struct job *job)
{
    struct binding *binding = binding_of(job);
    struct sizing *sizing = &binding->sizing;
    struct backing *backing = &binding->backing;
    if (sizing->wanted_bytes > sizing->found_bytes)
        binding->result =
            backing->kind->grow(backing, sizing->disk, sizing->wanted_bytes, &binding->error);
    else if (backing->kind->has_file && !file_sync_times(&backing->file) && !backing->read_only)
        binding->result =
            error_set(&binding->error, -EIO, "cannot make the size of %s durable; check its disk",
                      binding->config.backing);
    sizing->state = backing->kind->state(backing);
    if (binding->result == 0)
        sizing->state.size_bytes = sizing->wanted_bytes;
}

static void grow_if_saved(struct binding *binding)
{
    if (binding->step_result == 0) {
        binding->sizing.disk = binding->guard->disk;
        binding_run_off_loop(binding, grow_disk, resume_watching);
        return;
    }
    binding->result = error_set(&binding->error, binding->step_result,
                                "cannot write the cache's journal; see 'nbdcachectl status'");
    watch_resume(&binding->watch);
    attach_again(binding);
}

static void forget_times_when_at_rest(struct binding *binding)
{
    if (!watch_pause(&binding->watch) || !guard_pause(binding->guard) ||
        !binding->backing.kind->rest(binding->guard->disk, false)) {
        binding_step_after(binding, NS_PER_MS, forget_times_when_at_rest);
    } else if (has_failed(binding)) {
        watch_resume(&binding->watch);
        attach_again(binding);
    } else {
        guard_forget_times(binding->guard, binding_waiter(binding, grow_if_saved));
    }
}

static void detached(void *context, int result)
{
    struct binding *binding = context;
    binding->sizing.is_flushed = result == 0;
    if (result == 0) {
        watch_inspect(&binding->watch, 0, binding_waiter(binding, forget_times_when_at_rest));
        return;
    }
    if (!has_failed(binding))
        binding->result = error_set(&binding->error, result, "cannot flush %s: %s; check its disk",
                                    binding->config.backing, strerror(-result));
    binding_step_after(binding, 0, attach_again);
}

void binding_grow(struct binding *binding, client_callback *done, void *context)
{
    struct sizing *sizing = &binding->sizing;
    struct engine_status cache;
    INVARIANT(binding_is_claimed(binding) && !binding->is_frozen);
    INVARIANT(sizing->wanted_bytes >= sizing->found_bytes);
    engine_status(binding->cache->engine, &cache);
    sizing->block_bytes = cache.block_bytes;
    sizing->old_bytes = binding_size(binding);
    binding_begin(binding, done, context);
    client_detach(binding->client, detached, binding);
}
