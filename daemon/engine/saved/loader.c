#include "engine/saved/loader.h"

#include <stdlib.h>

#include "engine/background/prefetcher.h"
#include "engine/core/wakeups.h"
#include "engine/durability/journal.h"
#include "engine/limits/limits.h"
#include "store/index_page.h"
#include "store/rules.h"

#define READ_PAGES_MAX 256U
#define TOUCHED_SLOTS_PER_TURN 16384U
/* Memory is fetched for the entry that is so far ahead. */
#define PREFETCH_ENTRIES 16U

/* One device's index. */
struct source {
    struct index_loader *loader;
    struct index_writer *writer;
    struct member *member;
    uint64_t first, next; /* the pages from `first` up to `next` are still to be taken */
    uint64_t buffered;    /* the buffer holds those from here up to `next` */
    uint64_t expected_hash;
    bool has_gap;
    uint32_t touched, to_touch;
    struct bit_tree met;
    bool is_reading;
    struct io io;
};

struct index_loader {
    struct engine *engine;
    struct task task;
    struct source sources[CACHE_DEVICES_MAX];
};

void loader_check_notes(struct engine *engine)
{
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++) {
        struct member *member = &engine->info->members[i];
        struct index_extent *extent = &member->note.index;
        /* The index of a missing device misses every change from now on. */
        if (!member->device || extent->pages > min_u64(extent->end, index_ring_pages(member)) ||
            extent->end > INT64_MAX)
            *extent = (struct index_extent){0};
        /* Slots may have been used again since they were listed. No later stop changes that. */
        if (!engine->info->was_stopped_cleanly)
            extent->unproven_end = extent->end;
        slots_recover_used(&engine->map.slots, i, extent->slots_used);
    }
}

uint64_t loader_pages(const struct engine *engine)
{
    uint64_t pages = 0;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        pages += engine->info->members[i].note.index.pages;
    return pages;
}

static bool is_believed(const struct source *source, const struct client *client)
{
    return (client->is_index_believed || !RULE(only_settled_is_loaded)) &&
           client->purge.count == 0 && (!source->has_gap || !RULE(load_stops_at_gap));
}

static bool has_changed(const struct client *client, uint64_t block)
{
    return block_set_has(&client->changed_while_loading, block) && RULE(load_skips_changes);
}

/* The journal knows only the dirty sectors of a block. */
static bool extend_dirty(struct client *client, slot_id id, const struct index_entry *entry)
{
    const struct slot *slot = slot_of(&client->map, id);
    if (slot->checksum != entry->checksum || !dirty_of(&client->map, id))
        return false;
    map_set_valid(&client->map, id, valid_of(&client->map, id) | entry->valid);
    if (slot->queue == QUEUE_MAIN && client->purge.kind == PURGE_NONE) {
        queue_remove(&client->map.queues, id);
        eviction_restore(&client->evictor, id, false);
    }
    return true;
}

static bool map_entry(struct source *source, struct client *client, const struct index_entry *entry)
{
    struct slot_table *table = &client->engine->map.slots;
    unsigned member = source->writer->member;
    slot_id id = map_find(&client->map, entry->block);
    if (id)
        return id == slot_in(table, member, entry->slot) && extend_dirty(client, id, entry);
    if (client->map.used + client->reserved.blocks >= client_limit(client) ||
        !client_may_cache(client, entry->block) || !member_is_online(table, member) ||
        bit_tree_has(&table->pools[member].changed, entry->slot) ||
        !(id = slot_claim(table, member, entry->slot)))
        return false;
    slot_at(table, id)->checksum = entry->checksum;
    map_insert(&client->map, entry->block, id, 0, entry->valid, 0);
    eviction_restore(&client->evictor, id, entry->is_cold);
    bit_tree_exclude(&table->pools[member].changed, entry->slot);
    if (entry->is_unproven || source->next < source->member->note.index.unproven_end)
        bit_tree_include(&table->pools[member].unproven, entry->slot);
    return true;
}

/* A disk that was attached cold on purpose stays cold. */
static bool wants_reload(const struct client *client)
{
    return (client->backing || !client->was_attached) &&
           (client->purge.count == 0 || client->purge.reloads);
}

static void take_entry(struct source *source, const struct index_entry *entry)
{
    struct engine *engine = source->loader->engine;
    if (entry->slot >= source->met.size || bit_tree_has(&source->met, entry->slot))
        return;
    bit_tree_add(&source->met, entry->slot);
    if (!entry->valid)
        return;
    struct client *client = entry->client < CLIENTS_MAX ? engine->by_id[entry->client] : NULL;
    bool is_known = client && client->was_recovered && client->state < CLIENT_FORGETTING;
    if (is_known && !is_believed(source, client) && wants_reload(client))
        prefetcher_remember(client, entry->block, entry->is_cold);
    if (!is_known || !is_believed(source, client) || has_changed(client, entry->block) ||
        !map_entry(source, client, entry))
        bit_tree_add(&source->writer->refused, entry->slot);
}

static void prefetch_for(const struct source *source, const uint8_t *page, uint32_t number)
{
    const struct engine *engine = source->loader->engine;
    const struct slot_table *table = &engine->map.slots;
    struct index_entry entry = index_page_get(page, engine->block_bytes, number);
    if (entry.slot >= source->met.size || !entry.valid || bit_tree_has(&source->met, entry.slot))
        return;
    __builtin_prefetch(slot_at(table, slot_in(table, source->writer->member, entry.slot)), 1);
    index_prefetch(&engine->map.index, entry.client, entry.block);
}

static void take_page(struct source *source)
{
    uint32_t block_bytes = source->loader->engine->block_bytes;
    const uint8_t *page =
        (const uint8_t *)source->io.data + (--source->next - source->buffered) * PAGE_BYTES;
    struct index_page_head head;
    bool is_whole = source->io.result == 0 &&
                    index_page_open(page, block_bytes, source->member->id, source->next, &head);
    source->has_gap |= !is_whole || head.hash != source->expected_hash;
    if (!is_whole)
        return;
    source->expected_hash = head.previous_hash;
    for (uint32_t number = head.count; number-- > 0;) {
        if (number >= PREFETCH_ENTRIES)
            prefetch_for(source, page, number - PREFETCH_ENTRIES);
        struct index_entry entry = index_page_get(page, block_bytes, number);
        take_entry(source, &entry);
    }
}

static void was_read(struct io *io)
{
    struct source *source = io->owner;
    source->is_reading = false;
    loop_defer(source->loader->engine->loop, &source->loader->task);
}

static void begin_read(struct source *source)
{
    uint64_t lap_start = round_down(source->next - 1, index_ring_pages(source->member));
    source->buffered =
        source->next - min_u64(READ_PAGES_MAX, source->next - max_u64(source->first, lap_start));
    source->io = (struct io){
        .type = IO_READ,
        .flags = IO_BACKGROUND | IO_APART,
        .offset = index_page_offset(source->loader->engine, source->member, source->buffered),
        .length = (uint32_t)(source->next - source->buffered) * PAGE_BYTES,
        .data = source->io.data,
        .done = was_read,
        .owner = source};
    source->is_reading = true;
    device_submit(source->member->device, &source->io);
}

/* In order, or one page of entries could wait for hundreds of huge pages of memory at once. */
static void touch_slots(struct source *source)
{
    const struct slot_table *table = &source->loader->engine->map.slots;
    uint32_t end =
        (uint32_t)min_u64((uint64_t)source->touched + TOUCHED_SLOTS_PER_TURN, source->to_touch);
    for (uint64_t place = source->touched; place < end; place += PAGE_BYTES / table->stride) {
        volatile uint8_t *byte =
            (uint8_t *)slot_at(table, slot_in(table, source->writer->member, (uint32_t)place));
        *byte = *byte;
    }
    source->touched = end;
}

static double share_left(const struct source *source)
{
    return (double)(source->next - source->first) / source->member->note.index.pages;
}

/* The devices advance evenly, which keeps the order of their blocks among each other. */
static struct source *choose_source(struct index_loader *loader)
{
    struct source *best = NULL;
    for (struct source *source = loader->sources; source < loader->sources + CACHE_DEVICES_MAX;
         source++)
        if (source->next > source->first && (!best || share_left(source) > share_left(best)))
            best = source;
    return best;
}

static void release(struct source *source)
{
    bit_tree_destroy(&source->met);
    free(source->io.data);
    source->io.data = NULL;
}

static void finish(struct index_loader *loader)
{
    struct engine *engine = loader->engine;
    for (struct source *source = loader->sources; source < loader->sources + CACHE_DEVICES_MAX;
         source++) {
        struct member *member = source->member;
        release(source);
        member->is_index_busy = false;
        if (!source->has_gap)
            continue;
        /* The missing page might be readable next time, and nobody knows what it says. */
        member->note.index = (struct index_extent){.end = member->note.index.end};
        if (engine->info->was_stopped_cleanly)
            log_warning("the list of cached blocks on cache device %s is damaged; some blocks are "
                        "read from their disks again",
                        member->device->name);
    }
    engine->map.slots.is_loading = false;
    LIST_FOR_EACH (node, &engine->clients) {
        block_set_clear(&client_of(node)->changed_while_loading);
        wake_client(client_of(node));
    }
    wake_saved_index(engine);
}

static void advance(struct task *task)
{
    struct index_loader *loader = CONTAINER_OF(task, struct index_loader, task);
    struct source *source = choose_source(loader);
    if (!source) {
        finish(loader);
        return;
    }
    if (!source->is_reading && source->next == source->buffered)
        begin_read(source);
    if (source->touched < source->to_touch)
        touch_slots(source);
    else if (source->is_reading)
        return;
    else
        take_page(source);
    loop_defer(loader->engine->loop, task);
}

static void open_source(struct index_loader *loader, struct index_writer *writer)
{
    struct member *member = &loader->engine->info->members[writer->member];
    const struct index_extent *extent = &member->note.index;
    struct source *source = &loader->sources[writer->member];
    uint32_t used = loader->engine->map.slots.pools[writer->member].fresh;
    *source = (struct source){.loader = loader,
                              .writer = writer,
                              .member = member,
                              .first = extent->end - extent->pages,
                              .next = extent->end,
                              .buffered = extent->end,
                              .expected_hash = extent->hash,
                              .to_touch = used};
    if (extent->pages == 0)
        return;
    member->is_index_busy = true;
    bit_tree_init(&source->met, used);
    bit_tree_init(&writer->refused, used);
    source->io.data = must_alloc_pages(min_u64(extent->pages, READ_PAGES_MAX) * PAGE_BYTES);
}

struct index_loader *loader_begin(struct engine *engine, struct index_writer *writers)
{
    struct index_loader *loader = must_calloc(1, sizeof(*loader));
    loader->engine = engine;
    task_init(&loader->task, advance);
    LIST_FOR_EACH (node, &engine->clients) {
        struct client *client = client_of(node);
        if (engine->info->was_damaged)
            journal_unsettle(client);
        client->was_recovered = true;
        client->is_index_believed = journal_is_settled(client);
    }
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        open_source(loader, &writers[i]);
    engine->map.slots.is_loading = loader_pages(engine) > 0;
    if (engine->map.slots.is_loading)
        loop_defer(engine->loop, &loader->task);
    return loader;
}

void loader_free(struct index_loader *loader)
{
    task_cancel(&loader->task);
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        release(&loader->sources[i]);
    free(loader);
}
