#include "service/export/disk.h"

#include <errno.h>

#include "disk/recovery.h"

static void set_stage(struct export_disk *disk, enum export_stage stage)
{
    static const bool is_allowed[STAGE_GONE + 1][STAGE_GONE + 1] = {
        [STAGE_CLOSED] = {[STAGE_OPENING] = true, [STAGE_FORGETTING] = true, [STAGE_GONE] = true},
        [STAGE_OPENING] = {[STAGE_ATTACHED] = true, [STAGE_CLOSED] = true},
        [STAGE_ATTACHED] = {[STAGE_CLOSING] = true},
        [STAGE_CLOSING] = {[STAGE_CLOSED] = true},
        [STAGE_FORGETTING] = {[STAGE_CLOSED] = true},
    };
    INVARIANT(is_allowed[disk->stage][stage]);
    disk->stage = stage;
}

static void fault_changed(struct binding *binding)
{
    struct export_disk *disk = CONTAINER_OF(binding, struct export_disk, binding);
    disk->events->changed(disk);
}

void export_disk_init(struct export_disk *disk, struct cache *cache,
                      const struct export_disk_events *events)
{
    *disk = (struct export_disk){.events = events,
                                 .binding = {.cache = cache, .on_change = fault_changed}};
}

void export_disk_configure(struct export_disk *disk, const struct client_config *config)
{
    if (disk->stage == STAGE_CLOSED) {
        disk->binding.config = *config;
        return;
    }
    disk->binding.config.exclusive = config->exclusive;
    binding_set_write_policy(&disk->binding, config->settings.write_policy);
}

void export_disk_set_custody(struct export_disk *disk, bool keeps_claim, bool is_vouched_for)
{
    disk->binding.keeps_claim = keeps_claim;
    disk->binding.is_vouched_for = is_vouched_for;
}

static void opened(void *context, int result)
{
    struct export_disk *disk = context;
    set_stage(disk, result < 0 ? STAGE_CLOSED : STAGE_ATTACHED);
    if (result == 0)
        client_set_read_only(disk->binding.client, disk->binding.config.read_only);
    disk->events->opened(disk, result);
}

void export_disk_open(struct export_disk *disk)
{
    set_stage(disk, STAGE_OPENING);
    disk->is_forgotten = false;
    binding_open(&disk->binding, opened, disk);
}

static void closed(void *context, int result)
{
    struct export_disk *disk = context;
    set_stage(disk, STAGE_CLOSED);
    disk->events->closed(disk, result);
}

void export_disk_close(struct export_disk *disk)
{
    set_stage(disk, STAGE_CLOSING);
    disk->drains.wanted = disk->drains.begun;
    binding_close(&disk->binding, closed, disk);
}

static void forgotten(void *context, int result)
{
    struct export_disk *disk = context;
    (void)result;
    set_stage(disk, STAGE_CLOSED);
    disk->is_forgotten = true;
    disk->events->changed(disk);
}

void export_disk_forget(struct export_disk *disk, struct client *client)
{
    set_stage(disk, STAGE_FORGETTING);
    client_forget(client, forgotten, disk);
}

void export_disk_retire(struct export_disk *disk)
{
    set_stage(disk, STAGE_GONE);
}

static void operation_ended(void *context, int result)
{
    struct export_disk *disk = context;
    disk->is_busy = false;
    disk->done(disk->context, result);
}

void export_disk_run(struct export_disk *disk, binding_operation *operation, client_callback *done,
                     void *context)
{
    INVARIANT(disk->stage == STAGE_ATTACHED && !disk->is_busy);
    disk->is_busy = true;
    disk->done = done;
    disk->context = context;
    operation(&disk->binding, operation_ended, disk);
}

const char *export_disk_fault(const struct export_disk *disk)
{
    return disk->stage == STAGE_ATTACHED ? binding_fault(&disk->binding) : NULL;
}

void export_disk_ask_for_drain(struct export_disk *disk, uint64_t serial)
{
    disk->drains.wanted = max_u64(disk->drains.wanted, serial);
}

static void drained(void *context, int result)
{
    struct export_disk *disk = context;
    disk->drains.is_running = false;
    /* One that a growth has cut short begins again afterwards. */
    if (result == -ECANCELED && disk->stage == STAGE_ATTACHED) {
        disk->drains.begun = disk->drains.ended;
    } else {
        disk->drains.ended = disk->drains.begun;
        disk->drains.result = result;
    }
    disk->events->drained(disk, result);
}

void export_disk_drain(struct export_disk *disk)
{
    INVARIANT(disk->stage == STAGE_ATTACHED && !disk->drains.is_running);
    disk->drains.is_running = true;
    disk->drains.begun = disk->drains.wanted;
    disk->events->drain_begins(disk);
    client_drain(disk->binding.client, drained, disk);
}

bool export_disk_has_drain(const struct export_disk *disk)
{
    return disk->drains.is_running || disk->drains.wanted > disk->drains.begun;
}

void export_disk_describe_drain(const struct export_disk *disk, struct error *error)
{
    describe_failed_drain(&disk->binding, disk->drains.result, error);
}
