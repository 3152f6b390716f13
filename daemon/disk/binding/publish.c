/*
 * Changes what is said of a disk in four places, in an order that a crash cannot spoil:
 *
 * 1. The stamp gets the next serial number, and says that the disk is in use. So no note is ever
 *    ahead of the cache, unless the cache is outdated.
 * 2. The claim, the mark and the receipt are written or removed, and the times are made durable.
 *    If those are final, a server that writes the file has ended first.
 * 3. The watch looks once more, so that nobody else's write passes for ours.
 * 4. The stamp says what came of it.
 */
#include <stdio.h>

#include "disk/binding/steps.h"

static void write_notes(struct job *job)
{
    struct binding *binding = binding_of(job);
    struct publication *publication = &binding->publication;
    const struct backing *backing = &binding->backing;
    struct claim_site site = backing_claim_site(backing, binding->cache->config->state_dir);
    bool is_file = backing->times != TIMES_NONE, is_unmarked = false;
    struct error error;
    /* A reader too takes off a mark that a crash has left, or it would look like a copy's. */
    if (publication->marks)
        publication->is_marked = mark_write(&site, &publication->note);
    else
        is_unmarked = mark_remove(&site);
    if (publication->claims)
        publication->result = claim_write(&site, &publication->note, &error);
    else if (!backing->read_only)
        claim_remove(&site);
    /* A mark alone, or a claim in the state directory alone, is enough. */
    publication->result = publication->is_marked ? 0 : publication->result;
    if (publication->result < 0 && binding->result == 0)
        binding->error = error;
    if (!backing->read_only)
        receipt_write(&site, &publication->note);
    publication->is_durable = publication->claims || is_unmarked;
    if (!is_file || !publication->is_final)
        return;
    publication->is_durable &= backing->read_only || file_sync_times(&backing->file);
    publication->state = backing->kind->state(backing);
    publication->is_durable &= !publication->state.error;
    if (!binding->opening)
        wait_out_timestamp(&publication->state);
}

static void record_outcome(struct binding *binding)
{
    const struct publication *publication = &binding->publication;
    struct stamp *stamp = &binding->guard->stamp;
    stamp->flags |= publication->is_marked ? STAMP_MARKED : 0;
    if (publication->is_final && publication->is_durable) {
        stamp->flags &= ~(unsigned)STAMP_IN_USE;
        stamp->modified_ns = stamp->modified_until_ns = publication->state.modified_ns;
        stamp->changed_ns = publication->state.changed_ns;
    }
    binding_enter(binding,
                  publication->claims && publication->result == 0 ? BINDING_CLAIMED : BINDING_OPEN);
    guard_save(binding->guard, binding_waiter(binding, publication->then));
}

static void look_again(struct binding *binding)
{
    binding->watch.wants_sync |=
        binding->backing.times == TIMES_LOCAL && binding->publication.claims;
    watch_inspect(&binding->watch, 0, binding_waiter(binding, record_outcome));
}

static void write_notes_when_at_rest(struct binding *binding)
{
    if (binding->publication.is_final && !binding->backing.kind->rest(binding->guard->disk, true))
        binding_step_after(binding, NS_PER_MS, write_notes_when_at_rest);
    else
        binding_run_off_loop(binding, write_notes, look_again);
}

/* If the journal cannot be written, the notes must stay at the number that it has. */
static void serial_was_saved(struct binding *binding)
{
    if (binding->step_result < 0)
        binding->guard->stamp.serial--;
    binding->publication.note.serial = binding->guard->stamp.serial;
    write_notes_when_at_rest(binding);
}

void binding_publish(struct binding *binding)
{
    struct publication *publication = &binding->publication;
    struct stamp *stamp = &binding->guard->stamp;
    struct engine_status cache;
    engine_status(binding->cache->engine, &cache);
    publication->marks = publication->claims && !binding->is_frozen;
    publication->note.cache_id = cache.cache_id;
    snprintf(publication->note.cache_path, sizeof(publication->note.cache_path), "%s",
             binding->cache->config->devices[0].path);
    stamp->serial++;
    stamp->flags = (stamp->flags | STAMP_IN_USE) & ~(unsigned)STAMP_MARKED;
    stamp->changed_ns = 0;
    if (binding->backing.times != TIMES_LOCAL || binding->watch.is_shared)
        stamp->modified_ns = stamp->modified_until_ns = 0;
    guard_save(binding->guard, binding_waiter(binding, serial_was_saved));
}
