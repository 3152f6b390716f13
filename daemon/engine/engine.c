/* Opens, configures and closes the cache. */
#include "engine/engine.h"

#include <stdlib.h>

#include "common/memory.h"
#include "engine/client/life.h"
#include "engine/devices/change.h"
#include "engine/devices/resize.h"
#include "engine/devices/trimmer.h"
#include "engine/durability/journal.h"
#include "engine/durability/snapshot.h"
#include "engine/hooks.h"
#include "engine/limits/budget.h"
#include "engine/ram/read_buffer.h"
#include "engine/recovery/recover.h"
#include "engine/saved/saved_index.h"
#include "engine/schedule/port.h"
#include "engine/space/placement.h"

static void request_commit(void *store)
{
    store_request_commit(store);
}

static int recover(struct engine *engine, struct error *error)
{
    engine->info = store_info(engine->store);
    engine->block_bytes = engine->info->block_bytes;
    engine->whole_block = sectors_between(0, engine->block_bytes / SECTOR_BYTES);
    slots_init(&engine->map.slots, engine->info, request_commit, engine->store);
    engine->map.copies.slots = &engine->map.slots;
    index_init(&engine->map.index, &engine->map.slots);
    engine->read_buffer = read_buffer_new(engine->block_bytes, engine->params.dataless);
    int result = store_replay(engine->store, error);
    if (result < 0)
        return result;
    recover_finish(engine);
    budget_restore(engine);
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
    engine->wakeups = &engine_wakeups;
    engine->queues = device_queues_new(engine);
    engine->snapshot = snapshot_new(engine);
    engine->budget = budget_new();
    engine->placement = placement_new();
    engine->change = device_change_new(engine);
    engine->resize = device_resize_new(engine);
    engine->trimmer = trimmer_new(engine);
    struct store_hooks hooks = engine_store_hooks(engine);
    engine->params.store.is_mirrored = params->settings.is_mirrored;
    int result = store_open(&engine->params.store, &hooks, &engine->store, error);
    if (result == 0)
        result = recover(engine, error);
    if (result < 0) {
        engine_free(engine);
        return result;
    }
    engine->saved_index = saved_index_open(engine);
    trimmer_start(engine->trimmer);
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
        while (journal_is_record_stale(client_of(node)) && !store_has_room(engine->store)) {
            store_await_room(engine->store, &waiter);
            while (waiter.mark == 0)
                engine->loop->turn(engine->loop);
            if (waiter.mark == UINT64_MAX)
                return;
        }
        journal_log_record(client_of(node));
    }
}

int engine_close(struct engine *engine, struct error *error)
{
    engine->closing = true;
    device_queues_cancel(engine->queues);
    trimmer_stop(engine->trimmer);
    if (engine->params.store.inspect)
        return 0;
    log_records(engine);
    saved_index_close(engine->saved_index);
    return store_close(engine->store, error);
}

void engine_free(struct engine *engine)
{
    if (engine->saved_index)
        saved_index_free(engine->saved_index);
    device_change_free(engine->change);
    device_queues_cancel(engine->queues);
    device_resize_free(engine->resize);
    trimmer_free(engine->trimmer);
    LIST_FOR_EACH_SAFE (node, &engine->clients)
        client_free(client_of(node));
    if (engine->store)
        store_free(engine->store);
    copies_destroy(&engine->map.copies);
    index_destroy(&engine->map.index);
    slots_destroy(&engine->map.slots);
    if (engine->read_buffer)
        read_buffer_free(engine->read_buffer);
    placement_free(engine->placement);
    budget_free(engine->budget);
    snapshot_free(engine->snapshot);
    device_queues_free(engine->queues);
    free(engine);
}

void engine_configure(struct engine *engine, const struct engine_settings *settings)
{
    budget_settle(engine);
    engine->params.settings = *settings;
    store_set_mirrored(engine->store, settings->is_mirrored);
    LIST_FOR_EACH (node, &engine->clients) {
        wake_client(client_of(node));
        wake_cleaner(client_of(node));
        wake_writers(client_of(node));
    }
}

uint64_t engine_device_bytes_for(uint64_t data_bytes, uint32_t block_bytes)
{
    /* The journal grows with the device, so go round until the two agree. */
    uint64_t slots = data_bytes / block_bytes, bytes = slots * block_bytes;
    for (;;) {
        struct geometry geometry = geometry_for(bytes, bytes, block_bytes, 0);
        uint64_t needed =
            geometry.data_offset + slots * block_bytes + index_bytes_for(slots, block_bytes);
        if (needed <= bytes)
            return bytes;
        bytes = needed;
    }
}
