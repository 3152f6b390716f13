/* Opens and closes the cache, and follows the health of its devices. */
#include <inttypes.h>
#include <stdlib.h>

#include "engine/private.h"

/* What can still be read from a failed device is written back at once. */
void engine_health_changed(void *context)
{
    struct engine *engine = context;
    slots_count_capacity(&engine->map.slots);
    LIST_FOR_EACH (node, &engine->clients) {
        struct client *client = client_of(node);
        client->cleaner.overdue = true;
        client->cleaner.pass_is_whole = false;
        cleaner_wake(client);
        client_wake(client);
        space_wake(client);
        freeze_wake(client);
    }
}

void engine_count_error(struct engine *engine, unsigned member)
{
    struct member *device = &engine->info->members[member];
    if (++device->errors < engine->params.settings.error_limit || device->failed)
        return;
    log_error("cache device %s has had %" PRIu64 " errors and takes no new data; its dirty blocks "
              "are being written back; replace it",
              device->device->name, device->errors);
    device->failed = true;
    engine_health_changed(engine);
}

static void request_commit(void *store)
{
    store_request_commit(store);
}

static int recover(struct engine *engine, struct error *error)
{
    engine->info = store_info(engine->store);
    engine->block_bytes = engine->info->block_bytes;
    engine->whole_block = sectors_between(0, engine->block_bytes / SECTOR_BYTES);
    engine->scratch = must_alloc_pages(engine->block_bytes);
    slots_init(&engine->map.slots, engine->info, request_commit, engine->store);
    index_init(&engine->map.index, &engine->map.slots);
    read_buffer_init(engine);
    budget_settle(engine);
    int result = store_replay(engine->store, error);
    if (result < 0)
        return result;
    recover_finish(engine);
    uint32_t needed = 0;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        needed |= (uint32_t)(engine->map.slots.pools[i].mapped > 0) << i;
    return store_start(engine->store, needed, error);
}

int engine_open(const struct engine_params *params, struct engine **opened, struct error *error)
{
    struct engine *engine = must_calloc(1, sizeof(*engine));
    engine->params = *params;
    engine->loop = params->store.loop;
    list_init(&engine->clients);
    task_init(&engine->change.task, NULL);
    queues_init(engine);
    struct store_hooks hooks = journal_hooks(engine);
    int result = store_open(&params->store, &hooks, &engine->store, error);
    if (result == 0)
        result = recover(engine, error);
    if (result < 0) {
        engine_free(engine);
        return result;
    }
    *opened = engine;
    return 0;
}

static void note_room(struct waiter *waiter, int result)
{
    waiter->mark = result < 0 ? UINT64_MAX : 1;
}

static void log_records(struct engine *engine)
{
    LIST_FOR_EACH (node, &engine->clients) {
        struct waiter waiter = {.wake = note_room};
        while (client_of(node)->record_is_stale && !store_has_room(engine->store)) {
            store_await_room(engine->store, &waiter);
            while (waiter.mark == 0)
                engine->loop->turn(engine->loop);
            if (waiter.mark == UINT64_MAX)
                return;
        }
        client_log_record(client_of(node));
    }
}

int engine_close(struct engine *engine, struct error *error)
{
    engine->closing = true;
    queues_cancel(engine);
    if (engine->params.store.inspect)
        return 0;
    log_records(engine);
    return store_close(engine->store, journal_next_warm, journal_begin_warm(engine), error);
}

void engine_free(struct engine *engine)
{
    task_cancel(&engine->change.task);
    queues_cancel(engine);
    LIST_FOR_EACH_SAFE (node, &engine->clients)
        client_free(client_of(node));
    if (engine->store)
        store_free(engine->store);
    index_destroy(&engine->map.index);
    slots_destroy(&engine->map.slots);
    read_buffer_destroy(engine);
    free(engine->scratch);
    free(engine);
}

void engine_configure(struct engine *engine, const struct engine_settings *settings)
{
    budget_settle(engine);
    engine->params.settings = *settings;
    LIST_FOR_EACH (node, &engine->clients) {
        client_wake(client_of(node));
        cleaner_wake(client_of(node));
        space_wake(client_of(node));
    }
}

uint64_t engine_device_bytes_for(uint64_t data_bytes, uint32_t block_bytes)
{
    /* The journal grows with the device, so go round until the two agree. */
    uint64_t slots = data_bytes / block_bytes, bytes = slots * block_bytes;
    for (;;) {
        struct geometry geometry = geometry_for(bytes, bytes, block_bytes, 0);
        uint64_t needed = geometry.data_offset + slots * block_bytes;
        if (needed <= bytes)
            return bytes;
        bytes = needed;
    }
}
