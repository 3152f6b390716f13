#include "engine/saved/saved_index.h"

#include <stdlib.h>

#include "engine/background/prefetcher.h"
#include "engine/durability/flusher.h"
#include "engine/durability/journal.h"
#include "engine/limits/budget.h"
#include "engine/saved/loader.h"
#include "store/rules.h"

#define TICK_NS NS_PER_S
/* A start waits for an index of this size, which is that of about 4 GiB of small blocks. */
#define AWAITED_PAGES 8192U
/* A stop lists up to so many blocks anew, in their exact order. */
#define ORDERED_BLOCKS_MAX (1U << 20)

/*
 * Saving a few changes costs about three pages. So that is done only after this much data was
 * written, apart from an allowance for bursts, or else once a minute.
 */
#define DATA_BYTES_PER_SAVE (5 * MIB)
#define SAVES_IN_A_BURST 20U
#define SAVE_AFTER_NS (60 * NS_PER_S)

struct saved_index {
    struct engine *engine;
    struct index_loader *loader;
    struct index_writer writers[CACHE_DEVICES_MAX];
    struct task task, tick;
    struct waiter room;
    bool awaits_room, lacks_journal;
    bool is_in_round;    /* the writers catch up, and then the clients are settled */
    bool has_noted;      /* the round's notes are in the journal */
    uint64_t paid_bytes; /* of the data written, with the allowance, what earlier saves took */
    uint64_t saved_ns;
};

#define FOR_EACH_WRITER(writer, saved)                                                             \
    for (struct index_writer * (writer) = (saved)->writers;                                        \
         (writer) < (saved)->writers + CACHE_DEVICES_MAX; (writer)++)

/* A client that is still reloading keeps its old entries, for the case of a second crash. */
static bool may_settle(const struct client *client)
{
    if (!journal_awaits_settling(client) || client_is_purging(client))
        return false;
    if (prefetcher_bytes_left(client->prefetcher) && !client->engine->closing)
        return false;
    return client->state == CLIENT_DETACHED ||
           (client->state == CLIENT_SERVING && journal_allows_io(client) &&
            flusher_is_idle(client));
}

static bool begin_settling(struct engine *engine)
{
    bool has_any = false;
    LIST_FOR_EACH (node, &engine->clients) {
        if (!may_settle(client_of(node)))
            continue;
        journal_begin_settling(client_of(node));
        has_any = true;
    }
    return has_any;
}

static void begin_round(struct saved_index *saved, bool settles)
{
    saved->is_in_round = true;
    saved->has_noted = false;
    saved->saved_ns = loop_now(saved->engine->loop);
    FOR_EACH_WRITER (writer, saved)
        if (settles ? RULE(index_before_settle) : writer_is_behind(writer))
            writer_catch_up(writer, settles);
}

static void room_came(struct waiter *waiter, int result)
{
    struct saved_index *saved = CONTAINER_OF(waiter, struct saved_index, room);
    saved->awaits_room = false;
    saved->lacks_journal = result < 0;
    loop_defer(saved->engine->loop, &saved->task);
}

static bool has_room(struct saved_index *saved)
{
    if (store_has_room(saved->engine->store))
        return true;
    if (!saved->awaits_room && !saved->lacks_journal) {
        saved->awaits_room = true;
        store_await_room(saved->engine->store, &saved->room);
    }
    return false;
}

static bool save_notes(struct saved_index *saved)
{
    if (!has_room(saved))
        return false;
    budget_settle(saved->engine);
    store_append_notes(saved->engine->store);
    FOR_EACH_WRITER (writer, saved)
        writer_note_saved(writer);
    return true;
}

/* The notes come first, so a recovery that finds a client settled has the index that goes with it.
 */
static void end_round(struct saved_index *saved)
{
    saved->has_noted = saved->has_noted || save_notes(saved);
    if (!saved->has_noted)
        return;
    LIST_FOR_EACH (node, &saved->engine->clients) {
        if (!has_room(saved))
            return;
        journal_end_settling(client_of(node));
    }
    saved->is_in_round = false;
}

static bool is_behind(struct saved_index *saved)
{
    FOR_EACH_WRITER (writer, saved)
        if (writer_is_behind(writer))
            return true;
    return false;
}

static bool needs_tick(struct saved_index *saved)
{
    LIST_FOR_EACH (node, &saved->engine->clients)
        if (journal_awaits_settling(client_of(node)) &&
            (client_of(node)->backing || may_settle(client_of(node))))
            return true;
    return saved->is_in_round || is_behind(saved);
}

static void advance(struct task *task)
{
    struct saved_index *saved = CONTAINER_OF(task, struct saved_index, task);
    struct engine *engine = saved->engine;
    bool has_news = false, has_caught_up = true;
    if (engine->map.slots.is_loading || engine->params.store.inspect)
        return;
    FOR_EACH_WRITER (writer, saved) {
        if (!engine->closing || saved->is_in_round)
            writer_advance(writer);
        has_news |= writer->has_news;
        has_caught_up &= writer_has_caught_up(writer);
    }
    if (saved->is_in_round && has_caught_up)
        end_round(saved);
    else if (has_news && !engine->closing)
        save_notes(saved);
    if (!task_is_pending(&saved->tick) && !engine->closing && needs_tick(saved))
        loop_schedule(engine->loop, &saved->tick, loop_now(engine->loop) + TICK_NS);
    FOR_EACH_WRITER (writer, saved)
        engine->map.slots.changed_marks[writer->member] =
            task_is_pending(&saved->tick) ? writer_batch_changes(writer) : 1;
}

static bool may_save_few(struct saved_index *saved)
{
    const struct engine *engine = saved->engine;
    uint64_t allowance = SAVES_IN_A_BURST * DATA_BYTES_PER_SAVE;
    uint64_t paid = max_u64(saved->paid_bytes, engine->data_write_bytes) + DATA_BYTES_PER_SAVE;
    if (paid > engine->data_write_bytes + allowance)
        return loop_now(engine->loop) >= saved->saved_ns + SAVE_AFTER_NS;
    saved->paid_bytes = paid;
    return true;
}

static void tick(struct task *task)
{
    struct saved_index *saved = CONTAINER_OF(task, struct saved_index, tick);
    saved->lacks_journal = false;
    if (!saved->is_in_round) {
        bool settles = begin_settling(saved->engine);
        if (settles || (is_behind(saved) && may_save_few(saved))) {
            FOR_EACH_WRITER (writer, saved)
                writer_try_again(writer);
            begin_round(saved, settles);
        }
    }
    advance(&saved->task);
}

static void await_load(struct engine *engine)
{
    while (engine->map.slots.is_loading)
        engine->loop->turn(engine->loop);
}

struct saved_index *saved_index_open(struct engine *engine)
{
    struct saved_index *saved = must_calloc(1, sizeof(*saved));
    saved->engine = engine;
    saved->room.wake = room_came;
    task_init(&saved->task, advance);
    task_init(&saved->tick, tick);
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        writer_init(&saved->writers[i], engine, i, &saved->task);
    engine->map.slots.loop = engine->loop;
    engine->map.slots.index_task = &saved->task;
    loop_defer(engine->loop, &saved->task);
    saved->loader = loader_begin(engine, saved->writers);
    if (engine->params.store.inspect ||
        (loader_pages(engine) <= AWAITED_PAGES && !engine->params.never_awaits_index))
        await_load(engine);
    return saved;
}

static void list_in_order(struct saved_index *saved)
{
    static const enum queue_kind coldest_first[QUEUE_COUNT] = {
        QUEUE_EVICTION_READY, QUEUE_EVICTION_PENDING, QUEUE_PROBATION, QUEUE_MAIN};
    const struct slot_table *table = &saved->engine->map.slots;
    FOR_EACH_WRITER (writer, saved)
        if (table->pools[writer->member].size)
            writer_begin_list(writer);
    LIST_FOR_EACH (node, &saved->engine->clients)
        for (unsigned i = 0; i < QUEUE_COUNT; i++)
            for (slot_id id = client_of(node)->map.queues.of[coldest_first[i]].coldest; id;
                 id = slot_at(table, id)->hotter)
                writer_list(&saved->writers[slot_member(table, id)], id);
    FOR_EACH_WRITER (writer, saved)
        writer_end_list(writer);
}

static void await_writers(struct saved_index *saved)
{
    FOR_EACH_WRITER (writer, saved)
        while (writer->is_writing)
            saved->engine->loop->turn(saved->engine->loop);
}

static void finish_round(struct saved_index *saved)
{
    saved->lacks_journal = false;
    for (advance(&saved->task); saved->is_in_round && !saved->lacks_journal;)
        saved->engine->loop->turn(saved->engine->loop);
}

void saved_index_close(struct saved_index *saved)
{
    struct engine *engine = saved->engine;
    uint64_t blocks = 0;
    task_cancel(&saved->tick);
    saved->is_in_round = false;
    await_load(engine);
    FOR_EACH_WRITER (writer, saved)
        writer_start_afresh(writer);
    await_writers(saved);
    if (!RULE(stop_lists_clean_blocks))
        return;
    LIST_FOR_EACH (node, &engine->clients)
        blocks += client_of(node)->map.used;
    if (blocks <= ORDERED_BLOCKS_MAX && !engine->params.never_awaits_index)
        list_in_order(saved);
    begin_settling(engine);
    begin_round(saved, true);
    finish_round(saved);
    saved->is_in_round = false;
    await_writers(saved);
}

void saved_index_free(struct saved_index *saved)
{
    saved->engine->map.slots.index_task = NULL;
    task_cancel(&saved->task);
    task_cancel(&saved->tick);
    loader_free(saved->loader);
    FOR_EACH_WRITER (writer, saved)
        writer_destroy(writer);
    free(saved);
}
