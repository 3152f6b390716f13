#include "engine/client/life.h"

#include <errno.h>
#include <stdlib.h>

#include "common/memory.h"
#include "engine/background/bins.h"
#include "engine/background/cleaner.h"
#include "engine/background/demoter.h"
#include "engine/background/drain.h"
#include "engine/background/freeze.h"
#include "engine/background/prefetcher.h"
#include "engine/background/purge.h"
#include "engine/core/completion.h"
#include "engine/core/wakeups.h"
#include "engine/durability/flusher.h"
#include "engine/durability/journal.h"
#include "engine/path/dispatch.h"
#include "engine/path/readahead.h"
#include "engine/ram/ram.h"
#include "engine/schedule/pacing.h"
#include "engine/schedule/port.h"
#include "engine/space/bypass.h"
#include "engine/space/line.h"
#include "engine/space/overdraft.h"
#include "engine/space/throttle.h"
#include "store/rules.h"

struct life {
    struct client *client;
    struct task task, timer;
    struct completion leaving; /* a detach or a forget */
    struct waiter waiter;
    bool is_waiting;
};

void life_wake(struct client *client)
{
    loop_defer(client->engine->loop, &client->life->task);
}

void life_wake_later(struct client *client)
{
    struct loop *loop = client->engine->loop;
    if (!task_is_pending(&client->life->timer))
        loop_schedule(loop, &client->life->timer, loop_now(loop) + PACING_RETRY_NS);
}

static void timer_fired(struct task *task)
{
    life_wake(CONTAINER_OF(task, struct life, timer)->client);
}

static void release_backing(struct client *client)
{
    if (!client->backing)
        return;
    cleaner_detach(client);
    overdraft_free(client->overdraft);
    client->overdraft = NULL;
    client_cancel_warming(client);
    client->purge.reloads = false;
    dispatch_detach(client);
    port_detach(client);
    client->backing = NULL;
}

static void free_parts(struct client *client)
{
    task_cancel(&client->life->task);
    task_cancel(&client->life->timer);
    free(client->life);
    prefetcher_free(client->prefetcher);
    bin_loader_free(client->bin_loader);
    demoter_free(client->demoter);
    freezer_free(client->freezer);
    drain_free(client->drain);
    cleaner_free(client->cleaner);
    dispatcher_free(client->dispatcher);
    space_line_free(client->space_line);
    bypass_free(client->bypass);
    throttle_free(client->throttle);
    ram_free(client->ram);
    flusher_free(client->flusher);
    journal_free(client->journal);
    port_free(client->port);
    purge_destroy(&client->purge);
    block_set_clear(&client->changed_while_loading);
    seen_fit(&client->seen_once, 0);
    eviction_destroy(&client->evictor);
    map_destroy(&client->map);
}

void client_free(struct client *client)
{
    struct engine *engine = client->engine;
    release_backing(client);
    copies_drop(client, 0, UINT64_MAX);
    free_parts(client);
    list_remove(&client->link);
    engine->by_id[client->id] = NULL;
    engine->promised -= client->plan.quota_blocks;
    engine->served -= client->was_attached;
    free(client);
}

static void wait_ended(struct waiter *waiter, int result)
{
    struct life *life = CONTAINER_OF(waiter, struct life, waiter);
    life->is_waiting = false;
    if (result < 0)
        life->leaving.result = result;
    life_wake(life->client);
}

static struct waiter *begin_wait(struct life *life)
{
    life->is_waiting = true;
    life->waiter = (struct waiter){.wake = wait_ended};
    return &life->waiter;
}

static void advance_detach(struct client *client)
{
    struct life *life = client->life;
    if (!dispatch_is_idle(client) || life->is_waiting || client->cleaning.is_busy ||
        drain_is_pending(client) || barrier_bars_disk(&client->barrier))
        return;
    if (client->state == CLIENT_DETACHING && RULE(detach_syncs_backing)) {
        client_enter(client, CLIENT_DETACH_SYNCING);
        flusher_flush(client, begin_wait(life));
        return;
    }
    if (!journal_commit_record(client))
        return;
    release_backing(client);
    client_thaw(client);
    client_enter(client, CLIENT_DETACHED);
    journal_note_detach(client);
    if (flusher_has_lost(client) && life->leaving.result == 0)
        life->leaving.result = -EIO;
    completion_finish(&life->leaving, flusher_unreported(client) ?: life->leaving.result);
}

static void advance_forget(struct client *client)
{
    struct store *store = client->engine->store;
    struct life *life = client->life;
    struct completion leaving = life->leaving;
    if (life->is_waiting || journal_has_waiters(client) || barrier_bars_disk(&client->barrier))
        return;
    if (client->state == CLIENT_FORGOTTEN && !journal_is_committed(client) && leaving.result == 0) {
        store_await_commit(store, journal_last_sequence(client), begin_wait(life));
    } else if (client->state == CLIENT_FORGOTTEN) {
        client_free(client);
        completion_finish(&leaving, leaving.result);
    } else if (leaving.result < 0) {
        client_enter(client, CLIENT_DETACHED);
        completion_finish(&life->leaving, leaving.result);
    } else if (!store_has_room(store)) {
        store_await_room(store, begin_wait(life));
    } else {
        journal_forget_client(client);
        client_enter(client, CLIENT_FORGOTTEN);
        purge_begin(client, PURGE_ALL);
    }
}

/* Drops and moves blocks as the plan says, a turn's worth. True if there is more to do. */
static bool follow_plan(struct client *client)
{
    if (ram_shrink(client))
        return true;
    demoter_advance(client->demoter);
    return purge_advance(client) || shrink_advance(client);
}

static void advance(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct life, task)->client;
    if (client->engine->closing || client->engine->params.store.inspect)
        return;
    if (follow_plan(client))
        life_wake(client);
    if (client_is_purging(client))
        return;
    if (client->state >= CLIENT_FORGETTING) {
        advance_forget(client);
        return;
    }
    journal_advance(client);
    if (!journal_allows_io(client))
        return;
    bins_advance(client);
    prefetcher_advance(client);
    dispatch_admit(client);
    if (client_is_leaving(client))
        advance_detach(client);
}

static void became_dirty(struct block_map *map)
{
    cleaner_restart_clock(CONTAINER_OF(map, struct client, map));
}

static struct life *life_new(struct client *client)
{
    struct life *life = must_calloc(1, sizeof(*life));
    life->client = client;
    task_init(&life->task, advance);
    task_init(&life->timer, timer_fired);
    return life;
}

struct client *client_new(struct engine *engine, uint16_t id, const struct disk_record *record)
{
    struct client *client = must_calloc(1, sizeof(*client));
    client->engine = engine;
    client->id = id;
    client->plan = CLIENT_DEFAULT_PLAN;
    list_init(&client->locks);
    list_init(&client->backing_locks);
    list_init(&client->readaheads);
    map_init(&client->map, &engine->map, id, became_dirty);
    eviction_init(&client->evictor, &client->map, &engine->clock);
    barrier_init(&client->barrier);
    client->port = port_new();
    client->journal = journal_new(client, record);
    client->flusher = flusher_new(client);
    client->ram = ram_new();
    client->bypass = bypass_new();
    client->throttle = throttle_new(client);
    client->space_line = space_line_new(client);
    client->dispatcher = dispatcher_new(client);
    client->cleaner = cleaner_new(client);
    client->drain = drain_new(client);
    client->freezer = freezer_new(client);
    client->demoter = demoter_new(client);
    client->bin_loader = bin_loader_new(client);
    client->prefetcher = prefetcher_new();
    client->life = life_new(client);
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
        if (!journal_has_record(client_of(node)))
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
    INVARIANT(client->state == CLIENT_DETACHED && !client->engine->params.store.inspect);
    client->backing = backing;
    client->backing_error = 0;
    client_enter(client, CLIENT_SERVING);
    if (client->record.size_bytes != backing->size_bytes)
        copies_drop(client, 0, UINT64_MAX);
    journal_note_attach(client);
    dispatch_attach(client);
    port_attach(client);
    client->overdraft = overdraft_new();
    cleaner_attach(client);
    flusher_attach(client);
    /* After a crash, a disk is usually attached cold for want of proof, not because it changed. */
    bool reloads = !client->was_attached && !client->engine->info->was_stopped_cleanly;
    client->engine->served += !client->was_attached;
    client->was_attached = true;
    if (!keep_clean && RULE(cold_attach_purges)) {
        purge_begin(client, PURGE_CLEAN);
        client->purge.reloads = reloads;
        bins_reload(client);
    }
    life_wake(client);
}

void client_drain(struct client *client, client_callback *done, void *context)
{
    drain_begin(client, done, context);
    cleaner_forget_failures(client);
    wake_cleaner(client);
    wake_writers(client);
}

static void begin_leaving(struct client *client, enum client_state state, client_callback *done,
                          void *context)
{
    client_enter(client, state);
    client->life->leaving = (struct completion){.done = done, .context = context};
    wake_freeze(client);
    life_wake(client);
}

void client_detach(struct client *client, client_callback *done, void *context)
{
    begin_leaving(client, CLIENT_DETACHING, done, context);
    wake_cleaner(client);
    wake_writers(client);
}

void client_forget(struct client *client, client_callback *done, void *context)
{
    begin_leaving(client, CLIENT_FORGETTING, done, context);
}
