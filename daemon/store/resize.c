/*
 * Gives a member another size. Its slots stay where they are, and the index area moves to the new
 * end. If the journal area has to move too, it goes where neither the old log nor any block lies.
 *
 * The change takes effect through a new log. Until the member's own superblock names that log, its
 * old geometry and the old log are whole. Recovery believes a device about its own geometry.
 */
#include <errno.h>

#include "store/private.h"

static uint64_t pool_bytes_with(const struct store *store, unsigned index, uint64_t size_bytes)
{
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        if (i != index && store->info.members[i].device)
            size_bytes +=
                geometry_device_bytes(&store->info.members[i].geometry, store->info.block_bytes);
    return size_bytes;
}

static bool holds_its_journal(const struct geometry *geometry, uint32_t block_bytes)
{
    return geometry_journal_offset(geometry) + geometry->journal_bytes <=
           geometry_index_offset(geometry, block_bytes);
}

/* As in a new format, the journal area then shares no large page with a slot. */
static uint64_t journal_unit(const struct store *store)
{
    return store->params.journal_bytes ? PAGE_BYTES : MIB;
}

/* The new journal area begins after the old index area, which a crash may still need. */
static void plan_growth(const struct store *store, const struct geometry *old,
                        const struct geometry *formatted, struct geometry *geometry)
{
    uint32_t block_bytes = store->info.block_bytes;
    uint64_t unit = journal_unit(store);
    struct geometry moved = *geometry;
    moved.journal_offset = round_up(geometry_device_bytes(old, block_bytes), unit);
    moved.journal_bytes = round_up(formatted->journal_bytes, unit);
    if (old->journal_bytes < formatted->journal_bytes / 5 * 4 &&
        holds_its_journal(&moved, block_bytes) &&
        geometry_usable_slots(&moved, block_bytes) > geometry_usable_slots(old, block_bytes))
        *geometry = moved;
}

static bool is_sensible(const struct geometry *geometry, const struct geometry *formatted,
                        uint32_t block_bytes)
{
    return holds_its_journal(geometry, block_bytes) &&
           geometry_usable_slots(geometry, block_bytes) > (uint64_t)formatted->slots * 3 / 4;
}

/* The place where a format puts it, which has been idle since it moved. */
static bool move_journal_back(struct geometry *geometry, const struct geometry *formatted)
{
    geometry->journal_offset = 0;
    geometry->journal_bytes = geometry->data_offset - JOURNAL_OFFSET;
    return geometry->journal_bytes >= max_u64(formatted->journal_bytes / 5 * 4, JOURNAL_BYTES_MIN);
}

/* Over the last slots that lie before the old journal area, which have to be emptied for it. */
static bool move_journal_down(const struct store *store, const struct geometry *old,
                              const struct geometry *formatted, struct geometry *geometry)
{
    uint32_t block_bytes = store->info.block_bytes;
    uint64_t unit = journal_unit(store);
    uint64_t end = min_u64(old->journal_offset, geometry_index_offset(geometry, block_bytes));
    geometry->journal_bytes = round_up(formatted->journal_bytes, unit);
    geometry->journal_offset = round_down(end - min_u64(end, geometry->journal_bytes), unit);
    return geometry->journal_offset >= geometry->data_offset + block_bytes;
}

static int plan_shrink(const struct store *store, const struct geometry *old,
                       const struct geometry *formatted, struct geometry *geometry)
{
    uint32_t block_bytes = store->info.block_bytes;
    bool has_place =
        is_sensible(geometry, formatted, block_bytes) ||
        (move_journal_back(geometry, formatted) && is_sensible(geometry, formatted, block_bytes)) ||
        (move_journal_down(store, old, formatted, geometry) &&
         is_sensible(geometry, formatted, block_bytes));
    return has_place ? 0 : -ERANGE;
}

int store_plan_resize(const struct store *store, unsigned index, uint64_t size_bytes,
                      struct geometry *geometry)
{
    const struct geometry *old = &store->info.members[index].geometry;
    uint32_t block_bytes = store->info.block_bytes;
    struct geometry formatted = geometry_for(size_bytes, pool_bytes_with(store, index, size_bytes),
                                             block_bytes, store->params.journal_bytes);
    *geometry = *old;
    geometry_divide(geometry, size_bytes - min_u64(size_bytes, old->data_offset), block_bytes);
    if (geometry->slots == 0)
        return -ERANGE;
    if (size_bytes < geometry_device_bytes(old, block_bytes))
        return plan_shrink(store, old, &formatted, geometry);
    plan_growth(store, old, &formatted, geometry);
    return 0;
}

/* An eighth stays free, as it does under store_dirty_capacity(). */
bool store_may_resize(const struct store *store, unsigned index, const struct geometry *geometry)
{
    return geometry->journal_bytes >= store->info.members[index].geometry.journal_bytes ||
           !(store->root.super.mirrors & MEMBER_BIT(index)) ||
           checkpoint_bytes(store) <= geometry->journal_bytes / JOURNAL_SHARES / 8 * 7;
}

void store_resize_member(struct store *store, unsigned index, const struct geometry *geometry)
{
    struct member *member = &store->info.members[index];
    /* Each attempt at a rewrite has to write to the same place. */
    INVARIANT(!store->rewrite.wanted && !store->rewrite.active);
    INVARIANT(member->is_resizing && !member->is_index_busy);
    member->geometry = *geometry;
    member->note.index = (struct index_extent){0};
    rewrite_request(store, 0);
}
