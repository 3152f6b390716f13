#include "disk/binding.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/log.h"
#include "common/paths.h"
#include "disk/verdict.h"

uint64_t client_dirty_bytes(const struct client *client)
{
    struct client_status status = {0};
    if (client)
        client_status(client, &status);
    return status.dirty_bytes;
}

static struct binding *binding_of(struct job *job)
{
    return CONTAINER_OF(job, struct binding, job);
}

static void run_off_loop(struct binding *binding, void (*run)(struct job *),
                         void (*done)(struct job *))
{
    binding->workers = workers_new(binding->cache->real, 1);
    binding->job = (struct job){.run = run, .done = done};
    workers_submit(binding->workers, &binding->job);
}

static void finish(struct binding *binding)
{
    workers_free(binding->workers);
    binding->workers = NULL;
    binding->done(binding->context, binding->result);
}

static struct claim_site site_of(const struct binding *binding)
{
    return backing_claim_site(&binding->backing, binding->cache->config->state_dir);
}

/* The disk itself may be sound, but lack writes that wait elsewhere. */
static int check_unclaimed(struct binding *binding)
{
    const struct disk_record *found = &binding->backing.record;
    struct claim_site site = site_of(binding);
    struct claim claim;
    for (const struct disk_record *other = binding->others_dirty;
         other < binding->others_dirty + binding->other_count; other++)
        if (strcmp(other->identity, found->identity) == 0)
            return error_set(&binding->error, -ESTALE,
                             "%s has dirty data in the cache under the name \"%s\". Use that name "
                             "again, or stop the daemon and run 'nbdcachectl recover'",
                             found->locator, other->name);
    if (!claim_find_foreign(&site, binding->claim.cache_id, &claim))
        return 0;
    return error_set(
        &binding->error, -ESTALE,
        "%s may lack writes: it had dirty data in a cache at %s, which is lost or is not "
        "this one. Bring that cache back and run 'nbdcachectl recover' on it; or, to use "
        "the disk as it is, stop the daemon and run 'nbdcachectl recover --discard %s'",
        found->locator, claim.cache_path, found->name);
}

static int judge(struct binding *binding)
{
    struct backing *backing = &binding->backing;
    struct stamp before = {0};
    struct evidence evidence = {.known = binding->is_known ? &binding->known : NULL,
                                .dirty_bytes = binding->dirty_bytes,
                                .found = &backing->record,
                                .exclusive = binding->config.exclusive};
    if (binding->is_known)
        stamp_parse(binding->known.stamp, &before);
    evidence.stamp = backing_stamp(backing, before.fingerprint ? binding->known.size_bytes : 0);
    binding->why_cold = binding->config.settings.write_policy == WRITE_POLICY_OFF
                            ? "its write policy is off"
                            : judge_clean(&evidence);
    if (before.fingerprint && !evidence.stamp.fingerprint &&
        backing->record.size_bytes >= binding->known.size_bytes)
        return error_set(&binding->error, -ENOTCONN, "cannot read %s", backing->record.locator);
    if (binding->force)
        return 0;
    int result = judge_dirty(&evidence, &binding->error);
    if (result == 0)
        result = check_unclaimed(binding);
    /* A guest may write any header to a disk that is known to be raw. */
    bool is_raw =
        binding->config.is_raw ||
        (binding->is_known && strcmp(binding->known.identity, backing->record.identity) == 0);
    return result == 0 && !is_raw ? backing_check_raw(backing, &binding->error) : result;
}

static void open_disk(struct job *job)
{
    struct binding *binding = binding_of(job);
    binding->result = backing_open(&binding->backing, &binding->error);
    if (binding->result < 0)
        return;
    struct claim_site site = site_of(binding);
    binding->result = judge(binding);
    if (binding->result == 0 && !binding->backing.read_only)
        binding->result = claim_make(&site, &binding->claim, &binding->error);
    if (binding->result < 0)
        backing_close(&binding->backing);
}

static void report_changes(const struct binding *binding)
{
    const struct disk_record *found = &binding->backing.record;
    struct client_status status;
    client_status(binding->client, &status);
    if (binding->is_known && binding->known.size_bytes != found->size_bytes)
        log_warning("client %s: its disk had %" PRIu64 " bytes and now has %" PRIu64, found->name,
                    binding->known.size_bytes, found->size_bytes);
    if (binding->why_cold && status.used_bytes > status.dirty_bytes)
        log_info("client %s starts cold, because %s", found->name, binding->why_cold);
}

static void disk_opened(struct job *job)
{
    struct binding *binding = binding_of(job);
    struct engine *engine = binding->cache->engine;
    const struct disk_record *found = &binding->backing.record;
    free(binding->others_dirty);
    binding->others_dirty = NULL;
    if (binding->cache->is_closing)
        return;
    binding->client = binding->result == 0 ? engine_find_client(engine, found->name) : NULL;
    if (binding->result == 0 && !binding->client)
        binding->result = client_create(engine, found, &binding->client, &binding->error);
    if (binding->result < 0) {
        backing_close(&binding->backing);
    } else {
        report_changes(binding);
        binding->device = backing_into_device(&binding->backing, binding->cache->real);
        client_set_record(binding->client, found);
        client_attach(binding->client, binding->device, !binding->why_cold);
    }
    finish(binding);
}

static void gather_records(struct binding *binding)
{
    const struct engine *engine = binding->cache->engine;
    const struct client *own = engine_find_client(engine, binding->config.name);
    binding->is_known = own != NULL;
    binding->dirty_bytes = client_dirty_bytes(own);
    if (own)
        binding->known = *client_record(own);
    binding->other_count = 0;
    for (const struct client *other = NULL; (other = engine_next_client(engine, other));) {
        if (other == own || client_dirty_bytes(other) == 0)
            continue;
        binding->others_dirty = must_realloc(binding->others_dirty, binding->other_count + 1,
                                             sizeof(struct disk_record));
        binding->others_dirty[binding->other_count++] = *client_record(other);
    }
}

void binding_open(struct binding *binding, client_callback *done, void *context)
{
    const struct config *config = binding->cache->config;
    struct engine_status status;
    engine_status(binding->cache->engine, &status);
    binding->claim.cache_id = status.cache_id;
    snprintf(binding->claim.cache_path, sizeof(binding->claim.cache_path), "%s",
             config->devices[0].path);
    binding->done = done;
    binding->context = context;
    gather_records(binding);
    binding->backing =
        (struct backing){.config = &binding->config,
                         .read_only = binding->config.read_only && binding->dirty_bytes == 0,
                         .use_direct = config->use_direct};
    run_off_loop(binding, open_disk, disk_opened);
}

/* The claim goes first, as removing it from the file moves the time that the stamp holds. */
static void stamp_disk(struct job *job)
{
    struct binding *binding = binding_of(job);
    struct backing *backing = &binding->backing;
    struct claim_site site = site_of(binding);
    bool has_no_times = backing->file.buffered < 0 || backing->file.is_block_device;
    bool needs_samples = binding->dirty_bytes || (has_no_times && binding->config.exclusive);
    if (binding->dirty_bytes == 0 && !backing->read_only)
        claim_drop(&site);
    /* A disk that failed to flush may still change by our own writes. */
    if (binding->result == 0) {
        struct stamp stamp = backing_stamp(backing, needs_samples ? binding->known.size_bytes : 0);
        stamp_format(&stamp, binding->known.stamp);
    }
    if (backing->handle)
        backing_close(backing);
}

static void close_device(struct binding *binding)
{
    if (binding->device)
        binding->device->close(binding->device);
    binding->device = NULL;
}

static void disk_stamped(struct job *job)
{
    struct binding *binding = binding_of(job);
    if (binding->cache->is_closing)
        return;
    close_device(binding);
    client_set_record(binding->client, &binding->known);
    binding->client = NULL;
    finish(binding);
}

static void detached(void *context, int result)
{
    struct binding *binding = context;
    binding->result = result;
    if (result < 0)
        error_set(&binding->error, result, "cannot flush %s: %s", binding->config.backing,
                  strerror(-result));
    binding->known = *client_record(binding->client);
    binding->dirty_bytes = client_dirty_bytes(binding->client);
    /* A server may take only one connection at a time, and the samples need their own. */
    if (is_uri(binding->config.backing))
        close_device(binding);
    run_off_loop(binding, stamp_disk, disk_stamped);
}

void binding_close(struct binding *binding, client_callback *done, void *context)
{
    binding->done = done;
    binding->context = context;
    client_detach(binding->client, detached, binding);
}
