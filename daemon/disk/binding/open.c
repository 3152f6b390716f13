/*
 * Opens a binding, in these steps:
 *
 * 1. gather_evidence opens and locks the disk, and reads the notes about it, off the loop.
 * 2. hear_witnesses reads samples of the disk, if the other evidence does not decide.
 * 3. reach_verdict refuses the disk, or decides which clean blocks may stay.
 * 4. record_disk puts the disk in the client's record, and starts the guard and the watch.
 * 5. take_custody attaches the client, and claims the disk if it has dirty data.
 *
 * Neither the disk nor the client's record is changed before the verdict.
 */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

#include "common/log.h"
#include "common/memory.h"
#include "disk/binding/steps.h"

static void end_opening(struct binding *binding)
{
    free(binding->opening->confirmation.blocks);
    free(binding->opening->others);
    free(binding->opening);
    binding->opening = NULL;
}

static void finish_opening(struct binding *binding)
{
    end_opening(binding);
    binding_finish(binding);
}

static void refuse(struct binding *binding)
{
    struct opening *opening = binding->opening;
    if (opening->listener >= 0)
        close(opening->listener);
    if (opening->disk)
        opening->disk->close(opening->disk);
    finish_opening(binding);
}

static bool is_same_disk(const struct backing *backing, const struct disk_record *record)
{
    return identity_matches(record->identity, backing->record.identity) &&
           (strcmp(record->locator, backing->record.locator) == 0 ||
            !path_has_twin(record->locator, record->identity, &backing->file));
}

static void consider_record(struct evidence *evidence, const struct disk_record *record)
{
    struct stamp stamp = stamp_of_record(record);
    if (evidence->is_recorded && stamp.serial < evidence->newest_serial)
        return;
    evidence->is_recorded = true;
    evidence->newest_serial = stamp.serial;
    evidence->newest_is_in_use = stamp.flags & STAMP_IN_USE;
}

static void compare_records(struct binding *binding)
{
    struct opening *opening = binding->opening;
    struct evidence *evidence = &opening->evidence;
    const struct backing *backing = &binding->backing;
    if (evidence->known && is_same_disk(backing, evidence->known))
        consider_record(evidence, evidence->known);
    else if (evidence->known)
        evidence->has_twin = identity_matches(evidence->known->identity, backing->record.identity);
    for (size_t i = 0; i < opening->other_count; i++) {
        const struct other_client *other = &opening->others[i];
        if (!is_same_disk(backing, &other->record))
            continue;
        consider_record(evidence, &other->record);
        opening->dirty_alias = other->is_dirty ? other : opening->dirty_alias;
    }
}

static void gather_evidence(struct job *job)
{
    struct binding *binding = binding_of(job);
    struct opening *opening = binding->opening;
    struct evidence *evidence = &opening->evidence;
    struct backing *backing = &binding->backing;
    binding->result = backing_open(backing, &binding->error);
    if (binding->result < 0)
        return;
    struct claim_site site = backing_claim_site(backing, binding->cache->config->state_dir);
    opening->listener = backing_listen(backing);
    evidence->state = backing->kind->state(backing);
    notes_read(&site, evidence->cache_id, &evidence->notes);
    /* A reader leaves no receipt, so the last one says nothing of what it has cached. */
    if (backing->read_only && evidence->notes.receipt.cache_id != evidence->cache_id)
        evidence->notes.receipt.presence = NOTE_ABSENT;
    compare_records(binding);
    /* A guest may write any header to a disk that is known to be raw. */
    bool is_known =
        evidence->known && identity_format(opening->known.identity) == DISK_FORMAT_RAW &&
        (evidence->is_moved || identity_matches(opening->known.identity, backing->record.identity));
    if (binding->config.format == DISK_FORMAT_UNSTATED && !is_known)
        opening->raw_result = backing->kind->check_format(backing, &opening->raw_error);
    if (!evidence->stamp.fingerprint || !needs_witnesses(evidence))
        return;
    uint64_t fingerprint = backing_fingerprint(backing, opening->known.size_bytes);
    evidence->testimony = fingerprint == evidence->stamp.fingerprint ? TESTIMONY_SAME
                          : fingerprint                              ? TESTIMONY_DIFFERENT
                                                                     : TESTIMONY_UNREADABLE;
    if (!backing->kind->is_open(backing))
        binding->result = error_set(&binding->error, -ENOTCONN,
                                    "cannot read %s: it does not answer", backing->record.locator);
}

static int judge(struct binding *binding)
{
    const struct opening *opening = binding->opening;
    int result = judge_dirty(&opening->evidence, &binding->error);
    if (result == 0 && opening->dirty_alias)
        result = error_set(&binding->error, -ESTALE,
                           "%s has dirty data in the cache under the name \"%s\". Use that name "
                           "again, or run 'nbdcachectl recover %s'",
                           binding->config.backing, opening->dirty_alias->record.name,
                           opening->dirty_alias->record.name);
    if (result == 0)
        result = judge_claims(&opening->evidence, &binding->error);
    if (result == 0 && opening->raw_result < 0)
        result = error_set(&binding->error, opening->raw_result, "%s", opening->raw_error.text);
    return result;
}

static void report_changes(const struct binding *binding)
{
    const struct opening *opening = binding->opening;
    const struct disk_record *found = &binding->backing.record;
    struct client_status status;
    client_status(binding->client, &status);
    if (opening->evidence.known && opening->known.size_bytes != found->size_bytes)
        log_warning("client %s: its disk had %" PRIu64 " bytes and now has %" PRIu64, found->name,
                    opening->known.size_bytes, found->size_bytes);
    if (opening->why_cold && status.used_bytes > status.dirty_bytes)
        log_info("client %s starts cold, because %s", found->name, opening->why_cold);
}

static void attach(struct binding *binding)
{
    const struct opening *opening = binding->opening;
    struct device *device = &binding->guard->device;
    report_changes(binding);
    if (opening->warmth == WARMTH_IF_CONFIRMED)
        client_attach_confirmed(binding->client, device, opening->confirmation.blocks,
                                opening->confirmation.count);
    else
        client_attach(binding->client, device, opening->warmth == WARMTH_ALL);
}

static void attach_if_claimed(struct binding *binding)
{
    binding->result = binding->publication.result;
    if (binding->result == 0) {
        attach(binding);
        finish_opening(binding);
    } else {
        end_opening(binding);
        binding_let_go(binding);
    }
}

/*
 * Dirty data is written back as soon as the disk is attached, so its claim comes first. Without
 * any, the attach comes first: the stamp must not vouch for clean blocks that have yet to go.
 */
static void take_custody(struct binding *binding)
{
    bool claims = binding->opening->evidence.dirty_bytes > 0 ||
                  (binding->keeps_claim && !binding->backing.read_only);
    binding->publication =
        (struct publication){.claims = claims,
                             .is_final = !claims && binding->step_result == 0,
                             .then = claims ? attach_if_claimed : finish_opening};
    if (!claims)
        attach(binding);
    binding_publish(binding);
}

static uint32_t newest_serial(const struct evidence *evidence)
{
    const struct disk_notes *notes = &evidence->notes;
    return (uint32_t)max_u64(
        max_u64(max_u64(evidence->stamp.serial, evidence->newest_serial), notes->receipt.serial),
        max_u64(notes->claim.serial, notes->mark.serial));
}

/* A disk that has only grown keeps its lineage. */
static uint64_t lineage_of(const struct binding *binding)
{
    const struct evidence *evidence = &binding->opening->evidence;
    uint64_t random;
    if (evidence->stamp.lineage && !(evidence->stamp.flags & STAMP_LOST_WRITES) &&
        !find_difference(evidence) && !binding->opening->confirmation.has_found_change)
        return evidence->stamp.lineage;
    INVARIANT(getrandom(&random, sizeof(random), 0) == sizeof(random));
    return random % LINEAGE_MAX + 1;
}

/* What was known of the disk is kept only if it has just been found to hold. */
static struct stamp first_stamp(const struct binding *binding)
{
    const struct evidence *evidence = &binding->opening->evidence;
    struct stamp stamp = {.witnesses.size_bytes = evidence->found->size_bytes};
    if (evidence->known && !evidence->is_moved && !find_difference(evidence) &&
        evidence->known->size_bytes == evidence->found->size_bytes)
        stamp = evidence->stamp;
    stamp.flags &= STAMP_TIMES_MOVE;
    stamp.flags |= STAMP_IN_USE | (binding->backing.times >= TIMES_REMOTE ? STAMP_TIMES_MOVE : 0);
    stamp.flags |= evidence->stamp.flags & STAMP_LOST_WRITES;
    stamp.serial = newest_serial(evidence);
    stamp.lineage = lineage_of(binding);
    return stamp;
}

/* True if the record and the notes need no update, as is usual when a guest reboots. */
static bool is_just_as_recorded(const struct binding *binding)
{
    const struct evidence *evidence = &binding->opening->evidence;
    return evidence->known && binding->opening->warmth == WARMTH_ALL &&
           evidence->dirty_bytes == 0 && evidence->stamp.serial > 0 && evidence->stamp.lineage &&
           !(evidence->stamp.flags & STAMP_LOST_WRITES) &&
           evidence->stamp.changed_ns == evidence->state.changed_ns &&
           evidence->notes.claim.presence != NOTE_PRESENT &&
           evidence->notes.mark.presence != NOTE_PRESENT &&
           strcmp(evidence->known->identity, evidence->found->identity) == 0 &&
           strcmp(evidence->known->locator, evidence->found->locator) == 0;
}

static void fault_changed(struct watch *watch)
{
    struct binding *binding = CONTAINER_OF(watch, struct binding, watch);
    /* A disk that is idle and complete is the administrator's to change. */
    if (binding_is_claimed(binding) && watch->fault)
        log_error("client %s: %s", binding->config.name, watch->message.text);
    else if (binding_is_claimed(binding))
        log_info("client %s: %s is back", binding->config.name, binding->config.backing);
    if (binding->on_change)
        binding->on_change(binding);
}

static void growth_was_seen(struct watch *watch)
{
    struct binding *binding = CONTAINER_OF(watch, struct binding, watch);
    if (binding->on_change)
        binding->on_change(binding);
}

static void start_guarding(struct binding *binding)
{
    struct opening *opening = binding->opening;
    binding->guard = guard_new(opening->disk, binding->client);
    binding_enter(binding, BINDING_OPEN);
    binding->watch = (struct watch){.cache = binding->cache,
                                    .backing = &binding->backing,
                                    .guard = binding->guard,
                                    .workers = binding->workers,
                                    .on_change = fault_changed,
                                    .on_growth = growth_was_seen};
    watch_start(&binding->watch, &opening->evidence.state, opening->listener);
    if (binding->force)
        binding_accept_loss(binding);
    binding->idle_connection = watch_connection(&binding->watch);
    binding_set_write_policy(binding, binding->config.settings.write_policy);
}

static void record_disk(struct binding *binding)
{
    struct engine *engine = binding->cache->engine;
    struct disk_record record = binding->backing.record;
    struct stamp stamp = first_stamp(binding);
    if (is_just_as_recorded(binding)) {
        binding->client = engine_find_client(engine, record.name);
        start_guarding(binding);
        attach(binding);
        finish_opening(binding);
        return;
    }
    stamp_format(&stamp, record.stamp);
    binding->client = engine_find_client(engine, record.name);
    if (!binding->client)
        binding->result = client_create(engine, &record, &binding->client, &binding->error);
    if (binding->result < 0) {
        refuse(binding);
        return;
    }
    client_set_record(binding->client, &record);
    start_guarding(binding);
    guard_refresh(binding->guard, binding_waiter(binding, take_custody));
}

static void blocks_were_compared(struct confirmation *confirmation)
{
    struct opening *opening = CONTAINER_OF(confirmation, struct opening, confirmation);
    if (confirmation->has_found_change) {
        opening->warmth = WARMTH_NONE;
        opening->why_cold = "it was changed meanwhile";
    }
    binding_step_after(opening->binding, 0, record_disk);
}

static void reach_verdict(struct binding *binding)
{
    struct opening *opening = binding->opening;
    struct engine_status cache;
    binding->result = judge_format(&opening->evidence, &binding->error);
    if (binding->result == 0 && !binding->force)
        binding->result = judge(binding);
    if (binding->result < 0) {
        refuse(binding);
        return;
    }
    opening->warmth = judge_clean(&opening->evidence, &opening->why_cold);
    if (binding->config.settings.write_policy == WRITE_POLICY_OFF) {
        opening->warmth = WARMTH_NONE;
        opening->why_cold = "its write policy is off";
    }
    engine_status(binding->cache->engine, &cache);
    opening->confirmation.done = blocks_were_compared;
    if (opening->warmth != WARMTH_IF_CONFIRMED ||
        !confirmation_begin(&opening->confirmation,
                            engine_find_client(binding->cache->engine, binding->config.name),
                            opening->disk, cache.block_bytes))
        record_disk(binding);
}

static void witnesses_were_read(struct witness_reading *reading)
{
    struct opening *opening = CONTAINER_OF(reading, struct opening, reading);
    opening->evidence.testimony = witnesses_testify(reading);
    binding_step_after(opening->binding, 0, reach_verdict);
}

static void hear_witnesses(struct binding *binding)
{
    struct opening *opening = binding->opening;
    const struct witnesses *witnesses = &opening->evidence.stamp.witnesses;
    if (binding->result < 0) {
        refuse(binding);
        return;
    }
    opening->disk = binding->backing.kind->into_device(&binding->backing, binding->cache->real);
    opening->reading.done = witnesses_were_read;
    if (!needs_witnesses(&opening->evidence) ||
        !witnesses_read(&opening->reading, opening->disk, witnesses, witnesses_known(witnesses),
                        IO_WITNESS))
        reach_verdict(binding);
}

/* The thread must not ask the engine, so it gets copies. */
static struct opening *new_opening(struct binding *binding)
{
    const struct engine *engine = binding->cache->engine;
    const struct client *own = engine_find_client(engine, binding->config.name);
    struct opening *opening = must_calloc(1, sizeof(*opening));
    struct engine_status cache;
    engine_status(engine, &cache);
    opening->binding = binding;
    opening->listener = -1;
    opening->evidence =
        (struct evidence){.cache_id = cache.cache_id,
                          .dirty_bytes = client_dirty_bytes(own),
                          .found = &binding->backing.record,
                          .exclusive = binding->config.exclusive || binding->is_vouched_for,
                          .is_moved = binding->is_moved};
    if (own) {
        opening->known = *client_record(own);
        opening->evidence.known = &opening->known;
        opening->evidence.stamp = stamp_of_record(&opening->known);
    }
    size_t count = 0;
    for (const struct client *other = NULL; (other = engine_next_client(engine, other));)
        count++;
    opening->others = must_calloc(count + 1, sizeof(*opening->others));
    for (const struct client *other = NULL; (other = engine_next_client(engine, other));)
        if (other != own)
            opening->others[opening->other_count++] =
                (struct other_client){*client_record(other), client_dirty_bytes(other) > 0};
    return opening;
}

void binding_open(struct binding *binding, client_callback *done, void *context)
{
    binding_begin(binding, done, context);
    binding->opening = new_opening(binding);
    binding->backing = (struct backing){.config = &binding->config,
                                        .read_only = binding->config.read_only &&
                                                     binding->opening->evidence.dirty_bytes == 0,
                                        .use_direct = binding->cache->config->use_direct,
                                        .lock_patience_ns = LOCK_PATIENCE_NS};
    binding_run_off_loop(binding, gather_evidence, hear_witnesses);
}
