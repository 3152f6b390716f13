#include "service/export/suspension.h"

#include <errno.h>

#include "common/inherited.h"
#include "common/log.h"
#include "service/export/export.h"

#define REOPEN_PAUSE_NS (200 * NS_PER_MS)

static void enter(struct export *export, enum suspension_step step)
{
    export->suspension.step = step;
    export->suspension.result = 0;
    runtime_wake(export->runtime);
}

void suspension_begin(struct export *export)
{
    export->suspension = (struct suspension){0};
    frontend_suspend(&export->frontend);
    hold_note_withdrawn(export);
    enter(export, SUSPENSION_STILL);
}

void suspension_inherit(struct export *export, struct custody custody, const json_t *frontend)
{
    export->suspension =
        (struct suspension){.custody = custody, .is_inherited = true, .frontend = frontend};
    enter(export, SUSPENSION_OPENING);
}

void suspension_close(struct export *export)
{
    enter(export, SUSPENSION_CLOSING);
}

void suspension_end(struct export *export)
{
    export->suspension.deadline_ns = monotonic_ns() + export->config.timeout_ns;
    enter(export, SUSPENSION_ENDING);
}

static bool is_at_rest(const struct export *export)
{
    return export->disk.stage == STAGE_CLOSED ||
           (export->disk.stage == STAGE_ATTACHED && !export->disk.is_busy);
}

static bool lacks_claim(const struct export *export)
{
    return export->suspension.custody.has_guests && !binding_is_claimed(&export->disk.binding);
}

static bool is_ready_for_guests(const struct export *export)
{
    return !export->suspension.custody.is_held ||
           (export->disk.stage == STAGE_ATTACHED && !export->disk.is_busy && !lacks_claim(export) &&
            export->plan.is_planned);
}

bool suspension_is_settled(const struct export *export)
{
    const struct suspension *suspension = &export->suspension;
    if (suspension->step == SUSPENSION_STILL)
        return frontend_is_quiet(&export->frontend) && is_at_rest(export);
    if (suspension->step == SUSPENSION_CLOSING)
        return export->disk.stage == STAGE_CLOSED && !suspension->is_waiting;
    return suspension->step == SUSPENSION_NONE || suspension->result < 0 ||
           is_ready_for_guests(export);
}

/* An inherited disk is in the table already, under the numbers that the old program knows. */
static void close_disk(struct export *export)
{
    struct suspension *suspension = &export->suspension;
    struct binding *binding = &export->disk.binding;
    if (!suspension->is_inherited) {
        suspension->custody = (struct custody){.is_held = true,
                                               .is_claimed = binding_is_claimed(binding),
                                               .has_guests = export_has_guests(export),
                                               .is_vouched_for = binding_vouches_for_disk(binding)};
        binding_keep_locks(binding);
    }
    export_disk_set_custody(&export->disk, suspension->custody.is_claimed, false);
    suspension->is_waiting = suspension->is_closing = true;
    export_disk_close(&export->disk);
}

static void claimed(void *context, int result)
{
    (void)result;
    runtime_wake(((struct export *)context)->runtime);
}

static void take_disk(struct export *export)
{
    struct suspension *suspension = &export->suspension;
    const struct custody *custody = &suspension->custody;
    if (custody->is_held && export->disk.stage == STAGE_CLOSED) {
        export_disk_configure(&export->disk, &export->config);
        export_disk_set_custody(&export->disk, custody->is_claimed, custody->is_vouched_for);
        suspension->is_waiting = true;
        export_disk_open(&export->disk);
    } else if (lacks_claim(export)) {
        suspension->is_waiting = true;
        export_disk_run(&export->disk, binding_claim, claimed, export);
    }
}

static void let_guests_go_on(struct export *export)
{
    const struct suspension *suspension = &export->suspension;
    struct frontend *frontend = &export->frontend;
    struct error ignored; /* lifecycle.c meets the same failure later, and reports it */
    if (suspension->frontend && export->client)
        frontend_serve(frontend, export->client, &ignored);
    else if (suspension->frontend)
        frontend_listen(frontend, &ignored);
    if (suspension->frontend && suspension->custody.has_guests && suspension->result == 0)
        connections_admit(&frontend->connections);
    frontend_take_over(frontend, suspension->frontend);
    if (suspension->result < 0 && suspension->custody.has_guests) {
        log_error("client %s: its guests are dropped: %s", export->config.name,
                  export->disk.binding.error.text);
        frontend_disconnect(frontend, export->disk.binding.error.text);
    }
    frontend_resume(frontend);
}

static void finish(struct export *export)
{
    if (!export_is_leaving(export))
        let_guests_go_on(export);
    export_disk_set_custody(&export->disk, false, false);
    inherited_release(export->config.name);
    enter(export, SUSPENSION_NONE);
}

/* A server that is away has its timeout to come back, as it has at any other time. */
static void advance_ending(struct export *export)
{
    struct suspension *suspension = &export->suspension;
    uint64_t now_ns = monotonic_ns();
    if (suspension->result == -ENOTCONN && now_ns < suspension->deadline_ns &&
        !export_is_leaving(export)) {
        if (now_ns < suspension->retry_ns)
            return;
        suspension->result = 0;
        suspension->custody.is_vouched_for = false;
    }
    if (suspension->result < 0 || is_ready_for_guests(export) ||
        (export_is_leaving(export) && export->disk.stage == STAGE_ATTACHED))
        finish(export);
    else
        take_disk(export);
}

void suspension_advance(struct export *export)
{
    struct suspension *suspension = &export->suspension;
    bool is_untouched = !suspension->custody.is_held && !suspension->is_waiting;
    if (suspension->step == SUSPENSION_ENDING &&
        (is_untouched || export->goal == GOAL_STOP_DIRTY)) {
        finish(export);
        return;
    }
    if (!is_at_rest(export))
        return;
    if (suspension->is_waiting) {
        /* A disk that closed badly after the restart was given up is opened all the same. */
        bool is_moot = suspension->is_closing != (suspension->step == SUSPENSION_CLOSING);
        suspension->result = is_moot ? 0 : export->disk.binding.result;
        suspension->is_waiting = suspension->is_closing = false;
        suspension->retry_ns = monotonic_ns() + REOPEN_PAUSE_NS;
    }
    if (suspension->step == SUSPENSION_CLOSING && export->disk.stage == STAGE_ATTACHED)
        close_disk(export);
    else if (suspension->step == SUSPENSION_OPENING && suspension->result == 0)
        take_disk(export);
    else if (suspension->step == SUSPENSION_ENDING)
        advance_ending(export);
}
