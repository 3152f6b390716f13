#include "engine/saved/writer.h"

#include <stdlib.h>
#include <string.h>

#include "store/index_page.h"
#include "store/rules.h"

#define WRITE_PAGES_MAX 16U
#define BATCH_PAGES_MAX 8U
/* A crash forgets the changes that wait for their batch, so that is a small share of the blocks. */
#define BATCH_SHARE 32
/* Free slots need no entry, so this many pages' worth of slots may be looked at for one page. */
#define RELIST_REACH 4U

static struct member *member_of(const struct index_writer *writer)
{
    return &writer->engine->info->members[writer->member];
}

static struct slot_pool *pool_of(const struct index_writer *writer)
{
    return &writer->engine->map.slots.pools[writer->member];
}

static uint32_t capacity_of(const struct index_writer *writer)
{
    return index_page_capacity(writer->engine->block_bytes);
}

uint32_t index_ring_pages(const struct member *member)
{
    return (uint32_t)min_u64(member->geometry.index_bytes / PAGE_BYTES, UINT32_MAX);
}

uint64_t index_page_offset(const struct engine *engine, const struct member *member,
                           uint64_t position)
{
    return geometry_index_offset(&member->geometry, engine->block_bytes) +
           position % index_ring_pages(member) * PAGE_BYTES;
}

static bool can_write(const struct index_writer *writer)
{
    return member_is_online(&writer->engine->map.slots, writer->member) &&
           index_ring_pages(member_of(writer)) && !member_of(writer)->is_resizing &&
           !writer->has_failed;
}

static void drop_index(struct index_writer *writer)
{
    struct index_extent *extent = &member_of(writer)->note.index;
    writer->has_news |= extent->pages > 0;
    *extent = (struct index_extent){.end = extent->end};
    writer->is_relisting = writer->is_catching_up = false;
}

static void written(struct io *io)
{
    struct index_writer *writer = io->owner;
    struct engine *engine = writer->engine;
    struct member *member = member_of(writer);
    writer->is_writing = member->is_index_busy = false;
    member->note.written_bytes += io->length;
    engine->info->metadata_write_bytes += io->length;
    loop_defer(engine->loop, writer->wake);
    if (io->result == 0) {
        member->note.index = writer->extent;
        writer->has_news = true;
        store_note_index_write(engine->store, writer->member);
        return;
    }
    if (log_limit_allows(&engine->log_limit, loop_now(engine->loop)))
        log_warning("cannot save the list of cached blocks on cache device %s: %s",
                    member->device->name, strerror(-io->result));
    writer->has_failed = true;
    drop_index(writer);
    engine_count_error(engine, writer->member);
}

static void add_entry(struct index_writer *writer, uint32_t place)
{
    const struct engine *engine = writer->engine;
    const struct slot_table *table = &engine->map.slots;
    const struct slot *slot = slot_at(table, slot_in(table, writer->member, place));
    struct index_entry entry = {.slot = place};
    if (slot->mapped)
        entry =
            (struct index_entry){.valid = slot_valid(table, slot),
                                 .block = slot->block,
                                 .slot = place,
                                 .checksum = slot->checksum,
                                 .client = slot->client,
                                 /* A list in order needs no other sign of age. */
                                 .is_cold = writer->extent.next_relisted != INDEX_RELIST_ALL &&
                                            eviction_is_cold(&engine->clock, slot),
                                 .is_unproven = bit_tree_has(&pool_of(writer)->unproven, place)};
    index_page_put(writer->pages + (size_t)writer->page_count * PAGE_BYTES, engine->block_bytes,
                   writer->entry_count++, &entry);
    bit_tree_exclude(&pool_of(writer)->changed, place);
    bit_tree_exclude(&writer->refused, place);
}

static void seal_page(struct index_writer *writer)
{
    struct index_extent *extent = &writer->extent;
    struct index_page_head head = {.previous_hash = extent->hash, .count = writer->entry_count};
    index_page_seal(writer->pages + (size_t)writer->page_count++ * PAGE_BYTES,
                    writer->engine->block_bytes, member_of(writer)->id, extent->end++, &head);
    extent->hash = head.hash;
    extent->pages =
        (uint32_t)min_u64(extent->pages + UINT64_C(1), index_ring_pages(member_of(writer)));
    extent->slots_used = pool_of(writer)->fresh;
    writer->entry_count = 0;
}

/* One write does not go round the ring's end. */
static bool is_buffer_full(const struct index_writer *writer)
{
    return writer->page_count == WRITE_PAGES_MAX ||
           (writer->page_count && writer->extent.end % index_ring_pages(member_of(writer)) == 0);
}

static void submit(struct index_writer *writer)
{
    struct member *member = member_of(writer);
    writer->io = (struct io){.type = IO_WRITE,
                             .flags = IO_BACKGROUND | IO_APART,
                             .offset = index_page_offset(writer->engine, member,
                                                         writer->extent.end - writer->page_count),
                             .length = writer->page_count * PAGE_BYTES,
                             .data = writer->pages,
                             .done = written,
                             .owner = writer};
    writer->page_count = 0;
    writer->is_writing = member->is_index_busy = true;
    device_submit(member->device, &writer->io);
}

/* While it catches up, the cursor does not go round, so that ends however fast slots change. */
static uint64_t next_to_list(struct index_writer *writer)
{
    const struct bit_tree *changed = &pool_of(writer)->changed;
    uint64_t place = bit_tree_next(changed, writer->next_changed);
    if (!writer->is_catching_up)
        return place == BIT_TREE_NONE ? bit_tree_next(changed, 0) : place;
    if (writer->must_be_exact && RULE(refused_entries_go))
        place = min_u64(place, bit_tree_next(&writer->refused, writer->next_changed));
    writer->is_catching_up = place != BIT_TREE_NONE;
    return place;
}

static void list_changes(struct index_writer *writer)
{
    for (uint64_t place; writer->entry_count < capacity_of(writer) / 2 &&
                         (place = next_to_list(writer)) != BIT_TREE_NONE;) {
        writer->next_changed = (uint32_t)place + 1;
        /* A pool that has shrunk no longer has that slot. */
        if (place < pool_of(writer)->fresh)
            add_entry(writer, (uint32_t)place);
        else
            bit_tree_exclude(&pool_of(writer)->changed, place);
    }
}

static void relist(struct index_writer *writer)
{
    const struct slot_table *table = &writer->engine->map.slots;
    uint32_t *next = &writer->extent.next_relisted, fresh = pool_of(writer)->fresh;
    uint32_t capacity = capacity_of(writer);
    for (uint64_t left = min_u64((uint64_t)capacity * RELIST_REACH, fresh);
         left && writer->entry_count < capacity; left--, ++*next) {
        if (*next >= fresh && writer->is_relisting)
            break;
        *next = *next < fresh ? *next : 0;
        if (slot_at(table, slot_in(table, writer->member, *next))->mapped)
            add_entry(writer, *next);
    }
    writer->is_relisting &= *next < fresh;
}

uint32_t writer_batch_changes(const struct index_writer *writer)
{
    uint32_t per_page = capacity_of(writer) / 2;
    uint64_t pages = max_u64(pool_of(writer)->mapped / BATCH_SHARE / per_page, 1);
    return (uint32_t)min_u64(pages, BATCH_PAGES_MAX) * per_page;
}

static bool lacks_index(const struct index_writer *writer)
{
    return member_of(writer)->note.index.pages == 0 && pool_of(writer)->mapped;
}

bool writer_is_behind(const struct index_writer *writer)
{
    return member_is_online(&writer->engine->map.slots, writer->member) &&
           index_ring_pages(member_of(writer)) &&
           (pool_of(writer)->changed.count || lacks_index(writer));
}

void writer_catch_up(struct index_writer *writer, bool must_be_exact)
{
    writer->is_catching_up = writer->is_write_awaited = true;
    writer->must_be_exact = must_be_exact;
    writer->next_changed = 0;
}

void writer_note_saved(struct index_writer *writer)
{
    writer->has_news = false;
}

void writer_try_again(struct index_writer *writer)
{
    writer->has_failed = false;
}

void writer_start_afresh(struct index_writer *writer)
{
    writer->is_catching_up = writer->has_failed = false;
}

bool writer_has_caught_up(const struct index_writer *writer)
{
    return !writer->is_catching_up && !(writer->is_writing && writer->is_write_awaited);
}

static bool has_due_changes(struct index_writer *writer, uint32_t least)
{
    return (writer->is_catching_up && next_to_list(writer) != BIT_TREE_NONE) ||
           pool_of(writer)->changed.count >= least;
}

static void begin_buffer(struct index_writer *writer)
{
    if (!writer->pages)
        writer->pages = must_alloc_pages((size_t)WRITE_PAGES_MAX * PAGE_BYTES);
    writer->extent = member_of(writer)->note.index;
}

void writer_advance(struct index_writer *writer)
{
    if (writer->is_writing)
        return;
    if (!can_write(writer)) {
        if (writer->is_catching_up && writer->must_be_exact)
            drop_index(writer);
        writer->is_catching_up = false;
        return;
    }
    writer->is_write_awaited = writer->is_catching_up;
    bool must_begin = writer->is_catching_up && lacks_index(writer);
    if (!must_begin && !writer->is_relisting &&
        !has_due_changes(writer, writer_batch_changes(writer)))
        return;
    begin_buffer(writer);
    if (writer->extent.pages == 0 || writer->extent.next_relisted == INDEX_RELIST_ALL) {
        writer->is_relisting = true;
        writer->extent.next_relisted = 0;
    }
    do {
        if (!writer->is_relisting)
            list_changes(writer);
        relist(writer);
        seal_page(writer);
    } while (!is_buffer_full(writer) &&
             (writer->is_relisting || has_due_changes(writer, capacity_of(writer) / 2)));
    submit(writer);
}

static void write_now(struct index_writer *writer)
{
    submit(writer);
    while (writer->is_writing)
        writer->engine->loop->turn(writer->engine->loop);
}

void writer_begin_list(struct index_writer *writer)
{
    drop_index(writer);
    begin_buffer(writer);
    writer->extent.next_relisted = INDEX_RELIST_ALL;
}

void writer_list(struct index_writer *writer, slot_id id)
{
    if (!can_write(writer))
        return;
    add_entry(writer, slot_place(&writer->engine->map.slots, id));
    if (writer->entry_count == capacity_of(writer))
        seal_page(writer);
    if (is_buffer_full(writer))
        write_now(writer);
}

void writer_end_list(struct index_writer *writer)
{
    if (can_write(writer) && writer->entry_count)
        seal_page(writer);
    if (can_write(writer) && writer->page_count)
        write_now(writer);
    writer->page_count = writer->entry_count = 0;
    /* The list has no entry for a free slot, so there is none to overrule. */
    bit_tree_destroy(&writer->refused);
    for (uint64_t place; (place = bit_tree_next(&pool_of(writer)->changed, 0)) != BIT_TREE_NONE;)
        bit_tree_remove(&pool_of(writer)->changed, place);
}

void writer_init(struct index_writer *writer, struct engine *engine, unsigned member,
                 struct task *wake)
{
    *writer = (struct index_writer){.engine = engine, .member = member, .wake = wake};
}

void writer_destroy(struct index_writer *writer)
{
    bit_tree_destroy(&writer->refused);
    free(writer->pages);
}
