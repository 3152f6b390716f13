#include "engine/hooks.h"

#include <errno.h>

#include "engine/background/cleaner.h"
#include "engine/background/freeze.h"
#include "engine/background/purge.h"
#include "engine/client/life.h"
#include "engine/durability/flusher.h"
#include "engine/durability/journal.h"
#include "engine/durability/snapshot.h"
#include "engine/limits/mirror.h"
#include "engine/recovery/recover.h"
#include "engine/space/line.h"

/* What can still be read from a failed device is written back at once. */
static void health_changed(struct engine *engine)
{
    slots_count_capacity(&engine->map.slots);
    LIST_FOR_EACH (node, &engine->clients) {
        struct client *client = client_of(node);
        cleaner_note_health_changed(client);
        wake_client(client);
        wake_writers(client);
        wake_freeze(client);
    }
}

static void purge_clean(struct client *client)
{
    purge_begin(client, PURGE_CLEAN);
}

const struct wakeups engine_wakeups = {
    .client = life_wake,
    .client_later = life_wake_later,
    .writers = space_line_wake,
    .cleaner = cleaner_wake,
    .cleaner_pressed = cleaner_press,
    .cleaner_hurried = cleaner_hurry,
    .freeze = freeze_wake,
    .write_held = freeze_watch_held,
    .clean_blocks_stale = purge_clean,
    .health_changed = health_changed,
};

static void store_health_changed(void *engine)
{
    health_changed(engine);
}

static bool replay(void *engine, const struct record *record, bool committed)
{
    return recover_record(engine, record, committed);
}

static void begin_snapshot(void *context, bool is_exclusive)
{
    snapshot_begin(((struct engine *)context)->snapshot, is_exclusive);
}

static bool next_in_snapshot(void *context, struct entry *entry)
{
    return snapshot_next(((struct engine *)context)->snapshot, entry);
}

static uint64_t dirty_blocks(void *context)
{
    const struct engine *engine = context;
    return engine->map.dirty + (engine->closing ? 0 : engine->reserved_dirty);
}

static void sealed(void *context)
{
    struct engine *engine = context;
    slots_begin_commit(&engine->map.slots);
    engine->exposed_at_seal = mirror_count_single(engine);
}

static void committed(void *context)
{
    struct engine *engine = context;
    slots_end_commit(&engine->map.slots);
    engine->exposed_at_commit = engine->exposed_at_seal;
    LIST_FOR_EACH (node, &engine->clients)
        wake_writers(client_of(node));
}

static void data_lost(void *context)
{
    struct engine *engine = context;
    LIST_FOR_EACH (node, &engine->clients)
        if (!journal_is_data_committed(client_of(node)))
            flusher_note_loss(client_of(node), -EIO);
}

struct store_hooks engine_store_hooks(struct engine *engine)
{
    return (struct store_hooks){.context = engine,
                                .replay = replay,
                                .snapshot_begin = begin_snapshot,
                                .snapshot_next = next_in_snapshot,
                                .dirty_blocks = dirty_blocks,
                                .sealed = sealed,
                                .committed = committed,
                                .data_lost = data_lost,
                                .health_changed = store_health_changed};
}
