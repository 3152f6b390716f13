#include "engine/devices/change.h"

#include <errno.h>
#include <stdlib.h>

#include "common/memory.h"
#include "engine/core/completion.h"
#include "engine/core/wakeups.h"
#include "engine/devices/newcomer.h"
#include "engine/devices/trimmer.h"
#include "engine/devices/vacate.h"
#include "engine/durability/journal.h"

#define SCAN_SLOTS_PER_TURN 16384U
#define RESCAN_NS (10 * NS_PER_MS)

struct device_change {
    struct engine *engine;
    struct waiter waiter;
    struct completion completion;
    struct task task;
    struct device *device;
    uint64_t generation;
    unsigned member;
    uint32_t cursor; /* a place */
    bool accepts_loss;
};

struct device_change *device_change_new(struct engine *engine)
{
    struct device_change *change = must_calloc(1, sizeof(*change));
    change->engine = engine;
    task_init(&change->task, NULL);
    return change;
}

void device_change_free(struct device_change *change)
{
    task_cancel(&change->task);
    free(change);
}

static struct engine *engine_of(struct waiter *waiter)
{
    return CONTAINER_OF(waiter, struct device_change, waiter)->engine;
}

static void await_store(struct engine *engine, void (*then)(struct waiter *waiter, int result))
{
    engine->change->waiter.wake = then;
    store_await_room(engine->store, &engine->change->waiter);
}

static void finish(struct waiter *waiter, int result)
{
    struct engine *engine = engine_of(waiter);
    if (engine->closing)
        return;
    slots_count_capacity(&engine->map.slots);
    index_fit(&engine->map.index, engine->loop);
    trimmer_wake(engine->trimmer);
    completion_finish(&engine->change->completion, result);
}

static void join(struct waiter *waiter, int result)
{
    struct engine *engine = engine_of(waiter);
    struct device_change *change = engine->change;
    if (result == 0 && !engine->closing)
        result = newcomer_admit(engine, &(struct newcomer){change->device, change->generation});
    /* On success it is a member, whether or not the log can be written. */
    if (result == -EBUSY)
        loop_schedule(engine->loop, &change->task, loop_now(engine->loop) + RESCAN_NS);
    else
        finish(waiter, result);
}

static void try_to_join(struct task *task)
{
    await_store(CONTAINER_OF(task, struct device_change, task)->engine, join);
}

void engine_add_device(struct engine *engine, struct device *device, uint64_t generation,
                       client_callback *done, void *context)
{
    INVARIANT(!completion_is_pending(&engine->change->completion));
    *engine->change = (struct device_change){.engine = engine,
                                             .completion = {.done = done, .context = context},
                                             .device = device,
                                             .generation = generation};
    task_init(&engine->change->task, try_to_join);
    await_store(engine, join);
}

static void left(struct waiter *waiter, int result)
{
    struct engine *engine = engine_of(waiter);
    if (result == 0 && !engine->closing)
        engine->info->members[engine->change->member] = (struct member){0};
    finish(waiter, result);
}

/* The scan runs once more, as a request may have come to use a lost block meanwhile. */
static void abandoned(struct waiter *waiter, int result)
{
    struct engine *engine = engine_of(waiter);
    struct member *member = &engine->info->members[engine->change->member];
    if (result < 0)
        member->is_abandoned = member->is_leaving = false;
    if (result < 0 || engine->closing) {
        finish(waiter, result);
        return;
    }
    engine->change->cursor = 0;
    loop_defer(engine->loop, &engine->change->task);
}

static void leave(struct waiter *waiter, int result)
{
    struct engine *engine = engine_of(waiter);
    if (result < 0 || engine->closing) {
        finish(waiter, result);
        return;
    }
    if (engine->map.slots.pools[engine->change->member].mapped) {
        store_abandon_member(engine->store, engine->change->member);
        await_store(engine, abandoned);
        return;
    }
    slots_remove_pool(&engine->map.slots, engine->change->member);
    store_remove_member(engine->store, engine->change->member);
    await_store(engine, left);
}

/* Neither slot can be read, and only a mapped one may stay on a device that counts as missing. */
static void part_lost_pair(struct client *client, slot_id id)
{
    if (client->state >= CLIENT_FORGETTING || !copy_of(&client->engine->map.copies, id) ||
        !store_has_room(client->engine->store))
        return;
    map_drop_copy(&client->map, id);
    journal_put(client, id);
}

/* Drops a clean block; gives the reason if a dirty one cannot be written back. */
static int vacate(struct engine *engine, slot_id id)
{
    /* A second copy goes when its block is cleaned. */
    id = original_of(&engine->map.copies, id) ?: id;
    const struct slot *slot = slot_at(&engine->map.slots, id);
    struct client *client = slot->mapped ? engine->by_id[slot->client] : NULL;
    if (client && !slot->journalled)
        map_remove(&client->map, id);
    if (!client || !slot->mapped || !dirty_of(&client->map, id))
        return 0;
    if (slot->lost && engine->change->accepts_loss) {
        part_lost_pair(client, id);
        return 0;
    }
    return slot->lost ? -EBADMSG : vacate_dirty(client);
}

/* Whether every slot is free, or holds a lost block that may stay and that no request uses. */
static bool is_vacant(const struct engine *engine, const struct slot_pool *pool)
{
    uint64_t staying = engine->change->accepts_loss ? pool->mapped : 0;
    if (pool_busy(pool) > staying || pool_has_loan(pool))
        return false;
    for (uint32_t place = 0; staying; place++) {
        const struct slot_table *table = &engine->map.slots;
        slot_id id = slot_in(table, engine->change->member, place);
        const struct slot *slot = slot_at(table, id);
        if (slot->mapped && (!slot->lost || slot->pins || copy_of(&engine->map.copies, id)))
            return false;
        staying -= slot->mapped;
    }
    return true;
}

static void scan(struct task *task)
{
    struct engine *engine = CONTAINER_OF(task, struct device_change, task)->engine;
    struct device_change *change = engine->change;
    const struct slot_pool *pool = &engine->map.slots.pools[change->member];
    struct member *member = &engine->info->members[change->member];
    int result = 0;
    if (engine->closing)
        return;
    for (unsigned work = 0;
         work < SCAN_SLOTS_PER_TURN && change->cursor < pool->fresh && result == 0; work++)
        result = vacate(engine, slot_in(&engine->map.slots, change->member, change->cursor++));
    if (result < 0) {
        member->is_leaving = member->is_abandoned = false;
        finish(&change->waiter, result);
    } else if (change->cursor < pool->fresh) {
        loop_defer(engine->loop, task);
    } else if (member->is_index_busy || !is_vacant(engine, pool)) {
        change->cursor = 0;
        store_request_commit(engine->store);
        loop_schedule(engine->loop, task, loop_now(engine->loop) + RESCAN_NS);
    } else if (member->is_abandoned && store_has_room(engine->store)) {
        *member = (struct member){.id = member->id, .geometry.slots = member->geometry.slots};
        finish(&change->waiter, 0);
    } else {
        await_store(engine, member->is_abandoned ? abandoned : leave);
    }
}

void engine_remove_device(struct engine *engine, const struct device *device, client_callback *done,
                          void *context)
{
    unsigned member = 0;
    while (engine->info->members[member].device != device)
        member++;
    INVARIANT(!completion_is_pending(&engine->change->completion) && member < CACHE_DEVICES_MAX);
    *engine->change = (struct device_change){
        .engine = engine, .completion = {.done = done, .context = context}, .member = member};
    engine->info->members[member].is_leaving = true;
    engine->wakeups->health_changed(engine);
    task_init(&engine->change->task, scan);
    loop_defer(engine->loop, &engine->change->task);
}

void engine_retire_device(struct engine *engine, const struct device *device, client_callback *done,
                          void *context)
{
    engine_remove_device(engine, device, done, context);
    engine->change->accepts_loss = true;
}
