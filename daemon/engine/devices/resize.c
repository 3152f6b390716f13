#include "engine/devices/resize.h"

#include <errno.h>
#include <stdlib.h>

#include "common/memory.h"
#include "engine/core/completion.h"
#include "engine/core/wakeups.h"
#include "engine/devices/trimmer.h"
#include "engine/devices/vacate.h"
#include "engine/map/shrink.h"
#include "store/rules.h"

#define RETRY_NS (10 * NS_PER_MS)
/* For the dirty blocks to become so few that a smaller journal area can list them. */
#define CLEANING_PATIENCE_NS (30 * NS_PER_S)

typedef void resize_stage(struct device_resize *resize);

struct device_resize {
    struct engine *engine;
    struct completion completion;
    struct task task;
    struct waiter waiter;
    resize_stage *stage;
    struct vacating vacating;
    unsigned member;
    struct geometry geometry;
    uint64_t patient_until_ns;
    int store_result; /* of the last wait */
};

static struct member *member_of(const struct device_resize *resize)
{
    return &resize->engine->info->members[resize->member];
}

static struct slot_table *table_of(const struct device_resize *resize)
{
    return &resize->engine->map.slots;
}

static void go_on(struct device_resize *resize, resize_stage *stage)
{
    resize->stage = stage;
    loop_defer(resize->engine->loop, &resize->task);
}

static void retry(struct device_resize *resize, resize_stage *stage)
{
    struct loop *loop = resize->engine->loop;
    resize->stage = stage;
    loop_schedule(loop, &resize->task, loop_now(loop) + RETRY_NS);
}

static struct waiter *waiter_for(struct device_resize *resize, resize_stage *stage)
{
    task_cancel(&resize->task);
    resize->stage = stage;
    return &resize->waiter;
}

static void finish(struct device_resize *resize)
{
    struct engine *engine = resize->engine;
    slots_count_capacity(table_of(resize));
    index_fit(&engine->map.index, engine->loop);
    trimmer_wake(engine->trimmer);
    LIST_FOR_EACH (node, &engine->clients) {
        wake_client(client_of(node));
        wake_writers(client_of(node));
    }
    completion_finish(&resize->completion, resize->completion.result);
}

static void undo(struct device_resize *resize)
{
    if (!mover_is_idle(resize->vacating.mover))
        return;
    task_cancel(&resize->task);
    member_of(resize)->is_resizing = false;
    slots_lift_limit(table_of(resize), resize->member);
    finish(resize);
}

static void give_up(struct device_resize *resize, int result)
{
    resize->completion.result = result;
    go_on(resize, undo);
}

static void fit_pool(struct device_resize *resize)
{
    struct slot_table *table = table_of(resize);
    const struct slot_pool *pool = &table->pools[resize->member];
    struct place_range hole = geometry_hole(&resize->geometry, resize->engine->block_bytes);
    bool keeps_hole = hole.first < hole.end && hole.first < pool->size;
    if (!slots_cut_at_limit(table, resize->member) ||
        (!keeps_hole && !slots_fill_hole(table, resize->member))) {
        go_on(resize, fit_pool);
        return;
    }
    if (resize->geometry.slots > pool->size)
        slots_grow_pool(table, resize->member, resize->geometry.slots,
                        keeps_hole ? (struct place_range){0} : hole);
    /* Nobody knows which geometry a failed device has, so its index area stays out of use. */
    member_of(resize)->is_resizing = resize->completion.result < 0;
    finish(resize);
}

/* A device whose superblocks were not written has failed, so it takes no data in either shape. */
static void log_is_written(struct device_resize *resize)
{
    struct member *member = member_of(resize);
    if (resize->store_result < 0 && !member->failed) {
        member->failed = true;
        resize->engine->wakeups->health_changed(resize->engine);
    }
    resize->completion.result = member->failed ? -EIO : 0;
    fit_pool(resize);
}

static void await_cleaners(struct device_resize *resize, resize_stage *stage)
{
    if (loop_now(resize->engine->loop) >= resize->patient_until_ns) {
        give_up(resize, -ERANGE);
        return;
    }
    LIST_FOR_EACH (node, &resize->engine->clients)
        if (client_of(node)->map.dirty)
            vacate_dirty(client_of(node));
    retry(resize, stage);
}

static void change_geometry(struct device_resize *resize)
{
    struct store *store = resize->engine->store;
    struct member *member = member_of(resize);
    member->is_resizing = true;
    if (resize->store_result < 0 || member->failed) {
        give_up(resize, -EIO);
    } else if (member->is_index_busy || pool_has_loan(&table_of(resize)->pools[resize->member])) {
        retry(resize, change_geometry);
    } else if (!store_may_resize(store, resize->member, &resize->geometry)) {
        await_cleaners(resize, change_geometry);
    } else if (!store_has_room(store)) {
        store_await_room(store, waiter_for(resize, change_geometry));
    } else {
        store_resize_member(store, resize->member, &resize->geometry);
        if (RULE(geometry_before_use))
            store_await_room(store, waiter_for(resize, log_is_written));
        else
            log_is_written(resize);
    }
}

static void vacate(struct device_resize *resize)
{
    struct engine *engine = resize->engine;
    int outcome = member_of(resize)->failed ? -EIO : vacate_step(&resize->vacating);
    if (outcome < 0) {
        give_up(resize, outcome);
    } else if (outcome == VACATE_GO_ON) {
        go_on(resize, vacate);
    } else if (outcome == VACATE_AWAIT_OTHERS && engine->info->journal == JOURNAL_UNWRITABLE) {
        give_up(resize, -EIO);
    } else if (outcome == VACATE_AWAIT_OTHERS) {
        store_request_commit(engine->store);
        retry(resize, vacate);
    } else if (outcome == VACATE_DONE) {
        resize->patient_until_ns = loop_now(engine->loop) + CLEANING_PATIENCE_NS;
        store_await_commit(engine->store, RULE(commit_before_shrink) ? engine->info->appended : 0,
                           waiter_for(resize, change_geometry));
    }
}

/* The slots from this place on must be empty: they go, or the journal area moves over them. */
static uint32_t kept_slots(const struct engine *engine, unsigned member,
                           const struct geometry *geometry)
{
    const struct geometry *old = &engine->info->members[member].geometry;
    bool takes_slots = geometry->journal_offset && geometry->journal_offset != old->journal_offset;
    return (uint32_t)min_u64(old->slots, takes_slots
                                             ? geometry_hole(geometry, engine->block_bytes).first
                                             : geometry->slots);
}

static void begin(struct device_resize *resize)
{
    struct slot_table *table = table_of(resize);
    uint32_t kept = kept_slots(resize->engine, resize->member, &resize->geometry);
    if (table->is_loading) {
        retry(resize, begin);
    } else if (kept < table->pools[resize->member].size) {
        slots_set_limit(table, resize->member, kept);
        go_on(resize, vacate);
    } else {
        change_geometry(resize);
    }
}

static void run_stage(struct task *task)
{
    struct device_resize *resize = CONTAINER_OF(task, struct device_resize, task);
    if (!resize->engine->closing)
        resize->stage(resize);
}

/* At once, as the room in the journal may not last. */
static void store_answered(struct waiter *waiter, int result)
{
    struct device_resize *resize = CONTAINER_OF(waiter, struct device_resize, waiter);
    resize->store_result = result;
    run_stage(&resize->task);
}

struct device_resize *device_resize_new(struct engine *engine)
{
    struct device_resize *resize = must_calloc(1, sizeof(*resize));
    resize->engine = engine;
    resize->waiter.wake = store_answered;
    resize->vacating =
        (struct vacating){.engine = engine, .mover = mover_new(engine, &resize->task)};
    task_init(&resize->task, run_stage);
    return resize;
}

void device_resize_free(struct device_resize *resize)
{
    task_cancel(&resize->task);
    mover_free(resize->vacating.mover);
    free(resize);
}

void device_resize_audit(const struct device_resize *resize, struct audit *audit)
{
    mover_audit(resize->vacating.mover, audit);
}

static unsigned index_of(const struct engine *engine, const struct device *device)
{
    unsigned member = 0;
    while (engine->info->members[member].device != device)
        member++;
    INVARIANT(member < CACHE_DEVICES_MAX);
    return member;
}

static int plan(const struct engine *engine, unsigned member, uint64_t size_bytes,
                struct geometry *geometry)
{
    const struct slot_table *table = &engine->map.slots;
    if (!member_is_online(table, member))
        return -ERANGE;
    int result = store_plan_resize(engine->store, member, size_bytes, geometry);
    if (result < 0)
        return result;
    uint64_t added = geometry->slots - kept_slots(engine, member, geometry);
    bool is_filled =
        size_bytes < geometry_device_bytes(geometry, engine->block_bytes) + engine->block_bytes;
    return is_filled && slots_can_add(table, added) ? 0 : -ENOSPC;
}

int engine_check_resize(const struct engine *engine, const struct device *device,
                        uint64_t size_bytes)
{
    struct geometry geometry;
    return plan(engine, index_of(engine, device), size_bytes, &geometry);
}

void engine_resize_device(struct engine *engine, const struct device *device, uint64_t size_bytes,
                          client_callback *done, void *context)
{
    struct device_resize *resize = engine->resize;
    INVARIANT(!completion_is_pending(&resize->completion) && size_bytes <= device->size_bytes);
    resize->member = resize->vacating.member = index_of(engine, device);
    resize->vacating.cursor = 0;
    resize->store_result = 0;
    int result = plan(engine, resize->member, size_bytes, &resize->geometry);
    resize->completion = (struct completion){done, context, result};
    go_on(resize, result < 0 ? finish : begin);
}
