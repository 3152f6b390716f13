/*
 * Adds and removes cache devices under load, one at a time. A device leaves once it is empty, and
 * either change takes effect through a new log, whose superblocks list the members.
 */
#include <errno.h>

#include "engine/private.h"

#define SCAN_SLOTS_PER_TURN 16384U
#define RESCAN_NS (10 * NS_PER_MS)
#define HOPELESS_BATCHES 4

static struct engine *engine_of(struct waiter *waiter)
{
    return CONTAINER_OF(waiter, struct engine, change.errand.waiter);
}

static void await_store(struct engine *engine, void (*then)(struct waiter *waiter, int result))
{
    engine->change.errand.waiter.wake = then;
    store_await_room(engine->store, &engine->change.errand.waiter);
}

static void finish(struct waiter *waiter, int result)
{
    struct engine *engine = engine_of(waiter);
    if (engine->closing)
        return;
    engine_count_capacity(engine);
    errand_finish(&engine->change.errand, result);
}

static void join(struct waiter *waiter, int result)
{
    struct engine *engine = engine_of(waiter);
    struct device_change *change = &engine->change;
    if (result == 0 && !engine->closing)
        result = store_add_member(engine->store, change->device, change->generation,
                                  UINT32_MAX - 1 - engine->slots.end);
    if (result < 0 || engine->closing) {
        finish(waiter, result);
        return;
    }
    slots_add_pool(&engine->slots, (unsigned)result, engine->info->members[result].geometry.slots);
    index_fit(engine);
    /* Another device may have had this place. */
    engine->queues[result].busy_ns = engine->queues[result].done_units = 0;
    /* It is a member now, whether or not the log can be written. */
    finish(waiter, 0);
}

void engine_add_device(struct engine *engine, struct device *device, uint64_t generation,
                       client_callback *done, void *context)
{
    INVARIANT(!engine->change.errand.done);
    engine->change = (struct device_change){
        .errand = {.done = done, .context = context}, .device = device, .generation = generation};
    task_init(&engine->change.task, NULL);
    await_store(engine, join);
}

static void left(struct waiter *waiter, int result)
{
    struct engine *engine = engine_of(waiter);
    if (result == 0 && !engine->closing)
        engine->info->members[engine->change.member] = (struct member){0};
    finish(waiter, result);
}

static void leave(struct waiter *waiter, int result)
{
    struct engine *engine = engine_of(waiter);
    if (result < 0 || engine->closing) {
        finish(waiter, result);
        return;
    }
    engine->slots.pools[engine->change.member] = (struct slot_pool){0};
    store_remove_member(engine->store, engine->change.member);
    await_store(engine, left);
}

/* Drops a clean block; gives the reason if a dirty one cannot be written back. */
static int vacate(struct engine *engine, slot_id id)
{
    const struct slot *slot = slot_at(&engine->slots, id);
    struct client *client = slot->mapped ? engine->by_id[slot->client] : NULL;
    if (client && !slot->journalled)
        index_unmap(client, id);
    if (!client || !slot->mapped || !dirty_of(client, id))
        return 0;
    if (slot->bad || !client->backing)
        return slot->bad ? -EBADMSG : -ENOTCONN;
    cleaner_press(client);
    client->cleaner.overdue = true;
    return client->cleaner.failed_batches >= HOPELESS_BATCHES ? client->backing_error : 0;
}

static void scan(struct task *task)
{
    struct engine *engine = CONTAINER_OF(task, struct engine, change.task);
    struct device_change *change = &engine->change;
    const struct slot_pool *pool = &engine->slots.pools[change->member];
    int result = 0;
    if (engine->closing)
        return;
    for (unsigned work = 0;
         work < SCAN_SLOTS_PER_TURN && change->cursor < pool->fresh && result == 0; work++)
        result = vacate(engine, change->cursor++);
    if (result < 0) {
        engine->info->members[change->member].is_leaving = false;
        finish(&change->errand.waiter, result);
    } else if (change->cursor < pool->fresh) {
        loop_defer(engine->loop, task);
    } else if (pool->free.count < pool->fresh - pool->base) {
        change->cursor = pool->base;
        store_request_commit(engine->store);
        loop_schedule(engine->loop, task, loop_now(engine->loop) + RESCAN_NS);
    } else {
        await_store(engine, leave);
    }
}

void engine_remove_device(struct engine *engine, const struct device *device, client_callback *done,
                          void *context)
{
    unsigned member = 0;
    while (engine->info->members[member].device != device)
        member++;
    INVARIANT(!engine->change.errand.done && member < CACHE_DEVICES_MAX);
    engine->change = (struct device_change){.errand = {.done = done, .context = context},
                                            .member = member,
                                            .cursor = engine->slots.pools[member].base};
    engine->info->members[member].is_leaving = true;
    engine_health_changed(engine);
    task_init(&engine->change.task, scan);
    loop_defer(engine->loop, &engine->change.task);
}
