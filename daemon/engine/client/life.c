/* A client's life: created, attached, detached, forgotten. One task, `tend`, moves it on. */
#include <Judy.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "engine/private.h"

#define ARENA_BYTES (32 * MIB)

void client_wake(struct client *client)
{
    loop_defer(client->engine->loop, &client->advance);
}

void client_wake_later(struct client *client)
{
    struct loop *loop = client->engine->loop;
    if (!task_is_pending(&client->move_timer))
        loop_schedule(loop, &client->move_timer, loop_now(loop) + MOVE_RETRY_NS);
}

static void move_timer_fired(struct task *task)
{
    client_wake(CONTAINER_OF(task, struct client, move_timer));
}

void completion_finish(struct completion *completion, int result)
{
    struct completion finished = *completion;
    *completion = (struct completion){0};
    finished.done(finished.context, result);
}

static void release_backing(struct client *client)
{
    if (!client->backing)
        return;
    cleaner_detach(client);
    client_cancel_warming(client);
    for (unsigned i = 0; i < CLIENT_OPS; i++)
        task_cancel(&client->ops[i].task);
    free(client->ops);
    client->ops = NULL;
    list_init(&client->idle_ops);
    arena_destroy(&client->arena);
    queues_detach(client);
    client->backing = NULL;
}

void client_free(struct client *client)
{
    struct engine *engine = client->engine;
    release_backing(client);
    copies_drop(client, 0, UINT64_MAX);
    seen_fit(&client->seen_once, 0);
    task_cancel(&client->freeze.task);
    task_cancel(&client->freeze.timer);
    task_cancel(&client->advance);
    task_cancel(&client->admission);
    task_cancel(&client->move_timer);
    task_cancel(&client->space_task);
    task_cancel(&client->space_timer);
    task_cancel(&client->throttle.timer);
    list_remove(&client->link);
    engine->by_id[client->id] = NULL;
    engine->promised -= client->plan.quota_blocks;
    engine->served -= client->was_attached;
    flusher_free(client);
    map_destroy(&client->map);
    Judy1FreeArray(&client->spared_blocks, PJE0);
    eviction_destroy(&client->evictor);
    free(client->bin_loader.bins);
    free(client);
}

static void leaving_wait_ended(struct waiter *waiter, int result)
{
    struct client *client = CONTAINER_OF(waiter, struct client, leaving.waiter);
    client->leaving.waiting = false;
    if (result < 0)
        client->leaving.result = result;
    client_wake(client);
}

static struct waiter *leaving_waiter(struct client *client)
{
    client->leaving.waiting = true;
    client->leaving.waiter.wake = leaving_wait_ended;
    return &client->leaving.waiter;
}

static void advance_detach(struct client *client)
{
    struct completion *leaving = &client->leaving;
    if (client->active_ops || !list_is_empty(&client->queued) || leaving->waiting ||
        client->cleaner.stage != CLEANER_IDLE || client->drain.completion.done ||
        freeze_bars_disk(&client->freeze))
        return;
    if (!client->detach_has_synced && RULE(detach_syncs_backing)) {
        client->detach_has_synced = true;
        flusher_flush(client, leaving_waiter(client));
        return;
    }
    if (!record_settle(client, true))
        return;
    release_backing(client);
    client_thaw(client);
    client->phase = CLIENT_DETACHED;
    if (client->flusher.lost.count && leaving->result == 0)
        leaving->result = -EIO;
    completion_finish(leaving,
                      client->flusher.unreported ? client->flusher.unreported : leaving->result);
}

static void advance_forget(struct client *client)
{
    struct store *store = client->engine->store;
    struct completion completion = client->leaving;
    if (completion.waiting || client->record_waits || !list_is_empty(&client->unlogged_waiters) ||
        freeze_bars_disk(&client->freeze))
        return;
    if (client->phase == CLIENT_FORGOTTEN &&
        client->last_sequence > client->engine->info->committed && completion.result == 0) {
        store_await_commit(store, client->last_sequence, leaving_waiter(client));
    } else if (client->phase == CLIENT_FORGOTTEN) {
        client_free(client);
        completion_finish(&completion, completion.result);
    } else if (completion.result < 0) {
        client->phase = CLIENT_DETACHED;
        completion_finish(&client->leaving, completion.result);
    } else if (!store_has_room(store)) {
        store_await_room(store, leaving_waiter(client));
    } else {
        record_append(client, RECORD_FORGET);
        client->phase = CLIENT_FORGOTTEN;
        purge_begin(client, PURGE_ALL);
    }
}

static void advance(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct client, advance);
    if (client->engine->closing || client->engine->params.store.inspect)
        return;
    if (ram_advance(client) || purge_advance(client) || shrink_advance(client))
        client_wake(client);
    if (client->purge >= PURGE_CLEAN)
        return;
    if (client->phase >= CLIENT_FORGETTING) {
        advance_forget(client);
        return;
    }
    /* Until the record is committed, a crash would make our writes look like another's. */
    if (record_settle(client, client->phase == CLIENT_ATTACHING) &&
        client->phase == CLIENT_ATTACHING) {
        client->phase = CLIENT_SERVING;
        cleaner_wake(client);
    }
    if (client->phase != CLIENT_SERVING)
        return;
    bins_advance(client);
    prefetcher_advance(client);
    dispatch_admit(&client->admission);
    if (client->leaving.done)
        advance_detach(client);
}

static void became_dirty(struct block_map *map)
{
    cleaner_restart_clock(CONTAINER_OF(map, struct client, map));
}

struct client *client_new(struct engine *engine, uint16_t id, const struct disk_record *record)
{
    struct client *client = must_calloc(1, sizeof(*client));
    client->engine = engine;
    client->id = id;
    record_init(client, record);
    client->plan = CLIENT_DEFAULT_PLAN;
    map_init(&client->map, &engine->map, id, became_dirty);
    eviction_init(&client->evictor, &client->map, &engine->clock);
    list_init(&client->idle_ops);
    list_init(&client->queued);
    list_init(&client->locks);
    list_init(&client->readaheads);
    list_init(&client->backing_locks);
    list_init(&client->space_waiters);
    task_init(&client->advance, advance);
    task_init(&client->admission, dispatch_admit);
    task_init(&client->move_timer, move_timer_fired);
    task_init(&client->space_task, space_retry);
    task_init(&client->space_timer, space_expire);
    throttle_init(client);
    flusher_init(client);
    cleaner_init(client);
    ram_init(client);
    freeze_init(client);
    list_append(&engine->clients, &client->link);
    engine->by_id[id] = client;
    return client;
}

int client_create(struct engine *engine, const struct disk_record *record, struct client **created,
                  struct error *error)
{
    uint64_t needed =
        engine->map.dirty + engine->reserved_dirty + store_client_cost(engine->store, record);
    LIST_FOR_EACH (node, &engine->clients)
        if (!client_of(node)->record_is_logged)
            needed += store_client_cost(engine->store, &client_of(node)->record);
    uint16_t id = 0;
    while (id < CLIENTS_MAX && engine->by_id[id])
        id++;
    if (id == CLIENTS_MAX)
        return error_set(error, -ENOSPC, "a cache holds at most %u clients; remove one",
                         CLIENTS_MAX);
    if (needed > store_dirty_capacity(engine->store))
        return error_set(error, -ENOSPC,
                         "the cache's journal has no room for another client; drain the others "
                         "or use a larger cache");
    *created = client_new(engine, id, record);
    client_set_record(*created, record);
    return 0;
}

void client_attach(struct client *client, struct device *backing, bool keep_clean)
{
    INVARIANT(client->phase == CLIENT_DETACHED && !client->engine->params.store.inspect);
    client->backing = backing;
    client->backing_error = 0;
    client->phase = CLIENT_ATTACHING;
    if (client->record.size_bytes != backing->size_bytes)
        copies_drop(client, 0, UINT64_MAX);
    client->record.size_bytes = backing->size_bytes;
    client->record_is_stale = true;

    arena_init(&client->arena, ARENA_BYTES);
    arena_use_huge_pages(&client->arena);
    client->ops = must_calloc(CLIENT_OPS, sizeof(*client->ops));
    for (unsigned i = 0; i < CLIENT_OPS; i++) {
        op_init(&client->ops[i], client);
        list_append(&client->idle_ops, &client->ops[i].waiter.link);
    }
    queues_attach(client);
    cleaner_attach(client);
    flusher_attach(client);
    client->engine->served += !client->was_attached;
    client->was_attached = true;
    if (!keep_clean && RULE(cold_attach_purges)) {
        purge_begin(client, PURGE_CLEAN);
        client->bin_loader.next = 0;
    }
    client_wake(client);
}

void client_detach(struct client *client, client_callback *done, void *context)
{
    INVARIANT(client->backing && !client->leaving.done);
    client->leaving = (struct completion){.done = done, .context = context};
    client->detach_has_synced = false;
    freeze_wake(client);
    client_wake(client);
    cleaner_wake(client);
    space_wake(client);
}

void client_forget(struct client *client, client_callback *done, void *context)
{
    INVARIANT(client->phase == CLIENT_DETACHED);
    client->leaving = (struct completion){.done = done, .context = context};
    client->phase = CLIENT_FORGETTING;
    freeze_wake(client);
    client_wake(client);
}

/* A client that did nothing between two plans gives its buffers back. */
static void rest_if_idle(struct client *client)
{
    if (!client->backing)
        return;
    if (!client->has_worked && client->active_ops == 0)
        arena_rest(&client->arena);
    if (!client->has_worked && client->cleaner.stage == CLEANER_IDLE)
        arena_rest(&client->cleaner.arena);
    client->has_worked = false;
}

static void fit_seen(struct client *client)
{
    const struct client_plan *plan = &client->plan;
    bool filters = plan->ram_blocks || plan->io_policy.admission != ADMISSION_AT_ONCE ||
                   plan->io_policy.flood_bytes;
    seen_fit(&client->seen_once, filters ? client_expected_blocks(client) : 0);
}

void client_reset_seen(struct client *client)
{
    seen_fit(&client->seen_once, 0);
    fit_seen(client);
}

void client_set_plan(struct client *client, const struct client_plan *plan)
{
    INVARIANT(plan->weight > 0 && plan->write_policy != WRITE_POLICY_AUTO);
    client->engine->promised += plan->quota_blocks - client->plan.quota_blocks;
    rest_if_idle(client);
    /* While a client is off, another host may be writing its disk. */
    if (client->plan.write_policy == WRITE_POLICY_OFF && plan->write_policy != WRITE_POLICY_OFF)
        purge_begin(client, PURGE_CLEAN);
    bins_adopt(client, plan);
    ram_drop_unfit(client);
    fit_seen(client);
    if (client_limit(client) == 0)
        copies_drop(client, 0, UINT64_MAX);
    eviction_choose(&client->evictor, plan->eviction);
    client_wake(client);
    cleaner_wake(client);
    space_wake(client);
}
