#include "service/export/growth.h"

#include <errno.h>
#include <inttypes.h>

#include "common/log.h"
#include "common/units.h"
#include "service/export/export.h"

#define PATIENCE_NS (10 * NS_PER_S)
/* Neither the end of a request nor that of an nbdkit wakes the service. */
#define POLL_NS NS_PER_MS

static void enter(struct export *export, enum growth_step step)
{
    export->growth.step = step;
    export->growth.deadline_ns = monotonic_ns() + PATIENCE_NS;
    runtime_wake(export->runtime);
}

static uint64_t served_bytes(const struct export *export)
{
    return export->client ? client_record(export->client)->size_bytes : 0;
}

static void finish(struct export *export)
{
    struct growth *growth = &export->growth;
    if (growth->was_released && !export_has_guests(export) && !growth_obstacle(export)) {
        growth->was_released = false;
        hold_release(export, false);
        enter(export, GROWTH_RELEASING);
        return;
    }
    if (growth->order.serial)
        growth->ended = growth->running;
    enter(export, GROWTH_NONE);
}

static void fail(struct export *export, const char *why)
{
    struct growth *growth = &export->growth;
    error_set(&growth->running.error, 0, "%s", why);
    if (!growth->order.serial && growth->step >= GROWTH_STILLING) {
        error_set(&growth->trouble, 0,
                  "its disk has grown, but the new size is not served: %.1800s", why);
        log_error("client %s: %s", export->config.name, growth->trouble.text);
    }
    frontend_resume(&export->frontend);
    finish(export);
}

const char *growth_obstacle(const struct export *export)
{
    if (export->freeze)
        return "its disk is frozen; wait for the freeze to end";
    if (export_is_leaving(export) || export->is_recovering ||
        export->suspension.step != SUSPENSION_NONE)
        return "a stop, a reload, a restart or a recovery is at work on it; see 'nbdcachectl "
               "status'";
    if (export->hold.release != RELEASE_NONE)
        return "its disk is being released; try again";
    return NULL;
}

static void succeed(struct export *export)
{
    struct growth *growth = &export->growth;
    struct frontend_status frontend = frontend_status(&export->frontend);
    growth->running.new_bytes = served_bytes(export);
    growth->running.connections = frontend.connections;
    if (!growth->order.reconnects || !export_has_guests(export)) {
        finish(export);
        return;
    }
    log_info("client %s: ending its connections, so that guests learn the size",
             export->config.name);
    growth->old_server = frontend.process_id;
    frontend_disconnect(&export->frontend, "its disk has a new size; connect again");
    enter(export, GROWTH_HANGING_UP);
}

static void grown(void *context, int result)
{
    struct export *export = context;
    if (result < 0) {
        fail(export, export->disk.binding.error.text);
        return;
    }
    log_info("client %s has grown from %s to %s", export->config.name,
             size_text(export->disk.binding.sizing.old_bytes).text,
             size_text(served_bytes(export)).text);
    frontend_resume(&export->frontend);
    succeed(export);
}

/* Where only another tool can grow the disk, "+SIZE" names the growth that this tool has made. */
static uint64_t wanted_bytes(const struct export *export)
{
    const struct growth_order *order = &export->growth.order;
    const struct binding *binding = &export->disk.binding;
    uint64_t old_bytes = export->growth.running.old_bytes;
    if (!order->is_relative)
        return order->bytes;
    return order->bytes + (order->bytes && old_bytes && !binding_can_grow(binding)
                               ? old_bytes
                               : binding->sizing.found_bytes);
}

static int refuse_shrinking(const struct export *export, struct error *error)
{
    const struct binding *binding = &export->disk.binding;
    uint64_t found_bytes = binding->sizing.found_bytes;
    error_set(error, 0, "%s has %" PRIu64 " bytes (%s), and resize does not shrink a disk",
              export->config.backing, found_bytes, size_text(found_bytes).text);
    if (export_has_guests(export))
        error_append(error, ". ", "Its guest would lose data, and qemu would crash");
    error_append(error, ". ",
                 "To shrink it, first shrink what the guest keeps on it. Then, with the guest off, "
                 "run 'nbdcachectl release %s' and %s",
                 export->config.name,
                 !binding_can_grow(binding)  ? "the disk's own tool"
                 : is_qcow2(&export->config) ? "'qemu-img resize --shrink'"
                                             : "'truncate --size' or 'qemu-img resize --shrink'");
    return -EINVAL;
}

static int check_size(const struct export *export, uint64_t bytes, struct error *error)
{
    const struct binding *binding = &export->disk.binding;
    uint64_t found_bytes = binding->sizing.found_bytes;
    if (bytes > DISK_BYTES_MAX)
        return error_set(error, -EFBIG, "that is larger than 1 PiB, the most for a disk");
    if (bytes < found_bytes)
        return refuse_shrinking(export, error);
    if (bytes > found_bytes && export->config.read_only)
        return error_set(error, -EROFS,
                         "it is read-only, so its disk is not changed; set read_only = false");
    if (bytes > found_bytes && !binding_can_grow(binding))
        return error_set(error, -ENOTSUP,
                         "%s has %" PRIu64 " bytes (%s), and only its own tool can grow it. Do "
                         "that %s, and then run this again",
                         export->config.backing, found_bytes, size_text(found_bytes).text,
                         binding->backing.kind->has_file ? "with lvextend or the like"
                                                         : "on the server");
    if (bytes > binding_size(binding) && describe_lost_writes(export->client, error))
        return -EIO;
    return 0;
}

static void ask_for_disk(struct export *export)
{
    export->growth.is_checked = true;
    hold_ask_for_disk(export);
    enter(export, GROWTH_OPENING);
}

static void measured(void *context, int result)
{
    struct export *export = context;
    struct binding *binding = &export->disk.binding;
    struct error error = binding->error;
    uint64_t bytes = wanted_bytes(export);
    if (result < 0 || check_size(export, bytes, &error) < 0) {
        fail(export, error.text);
    } else if (bytes == binding_size(binding)) {
        succeed(export);
    } else if (!export->growth.is_checked && !export->frontend.connections.admitted_count) {
        ask_for_disk(export);
    } else {
        binding->sizing.wanted_bytes = bytes;
        connections_pause(&export->frontend.connections);
        frontend_suspend(&export->frontend);
        enter(export, GROWTH_STILLING);
    }
}

static void measure(struct export *export)
{
    enter(export, GROWTH_MEASURING);
    export_disk_run(&export->disk, binding_measure, measured, export);
}

static void begin(struct export *export, struct growth_order order)
{
    struct growth *growth = &export->growth;
    growth->order = order;
    growth->is_checked = false;
    growth->was_released = export->disk.stage == STAGE_CLOSED;
    growth->running =
        (struct growth_outcome){.serial = order.serial, .old_bytes = served_bytes(export)};
}

void growth_ask(struct export *export, struct growth_order order)
{
    INVARIANT(export->growth.step == GROWTH_NONE);
    begin(export, order);
    ask_for_disk(export);
}

void growth_notice(struct export *export)
{
    export->growth.is_due = true;
    export->growth.trouble.text[0] = '\0';
    if (export->growth.step == GROWTH_NONE)
        export->growth.deadline_ns = monotonic_ns() + PATIENCE_NS;
    runtime_wake(export->runtime);
}

static void take_up_size(struct export *export, bool is_checked)
{
    begin(export, (struct growth_order){.is_relative = true});
    export->growth.is_checked = is_checked;
    measure(export);
}

/* If one try does not help, the connections get the old size. */
bool growth_precedes_admission(struct export *export)
{
    struct growth *growth = &export->growth;
    growth->was_tried = !growth->was_tried && growth->step == GROWTH_NONE &&
                        binding_has_grown(&export->disk.binding) && !growth_obstacle(export);
    if (growth->was_tried)
        take_up_size(export, true);
    return growth->was_tried;
}

static void advance_opening(struct export *export)
{
    if (growth_obstacle(export))
        fail(export, growth_obstacle(export));
    else if (export->hold.wants_check || export->disk.is_busy)
        return;
    else if (export->hold.check_failed)
        fail(export, export->hold.trouble.text[0] ? export->hold.trouble.text
                                                  : export->disk.binding.error.text);
    else if (export->disk.stage == STAGE_ATTACHED && binding_is_claimed(&export->disk.binding))
        measure(export);
    else
        fail(export, "its disk was closed meanwhile; try again");
}

static void advance_stilling(struct export *export, uint64_t now_ns)
{
    if (growth_obstacle(export)) {
        fail(export, growth_obstacle(export));
    } else if (!binding_is_claimed(&export->disk.binding)) {
        fail(export, "its disk is not claimed; see 'nbdcachectl status'");
    } else if (frontend_is_quiet(&export->frontend)) {
        enter(export, GROWTH_GROWING);
        export_disk_run(&export->disk, binding_grow, grown, export);
    } else if (now_ns >= export->growth.deadline_ns) {
        fail(export, "its disk does not answer the guest's requests; try again when it does");
    } else {
        export->growth.due_ns = now_ns + POLL_NS;
    }
}

/* A connection that comes meanwhile waits, so the count only falls. */
static void advance_hanging_up(struct export *export, uint64_t now_ns)
{
    struct frontend_status frontend = frontend_status(&export->frontend);
    bool has_old_server = frontend.process_id && frontend.process_id == export->growth.old_server;
    if ((frontend.connections || has_old_server) && now_ns < export->growth.deadline_ns)
        export->growth.due_ns = now_ns + POLL_NS;
    else
        finish(export);
}

bool growth_advance(struct export *export)
{
    struct growth *growth = &export->growth;
    if (growth->step == GROWTH_NONE && growth->is_due && !export->disk.is_busy) {
        growth->is_due = false;
        if (export->disk.stage == STAGE_ATTACHED && !growth_obstacle(export))
            take_up_size(export, false);
    } else if (growth->step == GROWTH_OPENING) {
        advance_opening(export);
    } else if (growth->step == GROWTH_STILLING) {
        advance_stilling(export, monotonic_ns());
    } else if (growth->step == GROWTH_HANGING_UP) {
        advance_hanging_up(export, monotonic_ns());
    } else if (growth->step == GROWTH_RELEASING && export->hold.release == RELEASE_NONE) {
        finish(export);
    }
    return growth->step >= GROWTH_MEASURING;
}
