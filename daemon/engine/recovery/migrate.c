#include "engine/recovery/migrate.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/core/client.h"
#include "store/rules.h"

struct migration {
    struct engine *engine;
    struct slot_table *table;
    unsigned member;
    uint32_t kept;                  /* slots */
    uint32_t next_free, next_clean; /* where the search for a target goes on */
    uint8_t *data;
};

static slot_id id_at(const struct migration *migration, uint32_t place)
{
    return slot_in(migration->table, migration->member, place);
}

static struct block_map *map_of(const struct migration *migration, slot_id id)
{
    return &migration->engine->by_id[slot_at(migration->table, id)->client]->map;
}

static bool is_dirty(const struct migration *migration, slot_id id)
{
    const struct slot *slot = slot_at(migration->table, id);
    return slot->mapped && slot_dirty(migration->table, slot);
}

/* A free slot, or else that of a clean block. 0 if all are dirty. */
static slot_id find_target(struct migration *migration)
{
    while (migration->next_free < migration->kept) {
        slot_id id = id_at(migration, migration->next_free++);
        if (!slot_at(migration->table, id)->mapped)
            return id;
    }
    while (migration->next_clean < migration->kept) {
        slot_id id = id_at(migration, migration->next_clean++);
        /* A slot that is not mapped is the target of an earlier move. */
        if (slot_at(migration->table, id)->mapped && !is_dirty(migration, id)) {
            map_remove(map_of(migration, id), id);
            return id;
        }
    }
    return 0;
}

struct move {
    slot_id from, to;
};

/* Damaged data is copied as it is, since its checksum goes with it. */
static bool copy(struct migration *migration, struct move move)
{
    const struct engine *engine = migration->engine;
    struct device *device = engine->info->members[migration->member].device;
    return device_run(device, IO_READ, slot_offset(migration->table, move.from),
                      engine->block_bytes, migration->data) == 0 &&
           device_run(device, IO_WRITE, slot_offset(migration->table, move.to), engine->block_bytes,
                      migration->data) == 0;
}

static void remap(struct migration *migration, struct move move)
{
    struct block_map *map = map_of(migration, move.from);
    const struct slot *from = slot_of(map, move.from);
    bool is_lost = from->lost;
    slot_recover(migration->table, move.to);
    slot_of(map, move.to)->checksum = from->checksum;
    map_insert(map, from->block, move.to, move.from, valid_of(map, move.from),
               dirty_of(map, move.from));
    map_set_lost(map, move.to, is_lost);
}

/* No block is remapped until all the copies are safe. Gives -ENOSPC or -EIO. */
static int move_dirty(struct migration *migration)
{
    struct device *device = migration->engine->info->members[migration->member].device;
    uint32_t used = migration->table->pools[migration->member].fresh, count = 0;
    struct move *moves = must_calloc(used - min_u64(used, migration->kept), sizeof(*moves));
    int result = 0;
    for (uint32_t place = migration->kept; place < used && result == 0; place++) {
        if (!is_dirty(migration, id_at(migration, place)))
            continue;
        struct move move = moves[count++] =
            (struct move){id_at(migration, place), find_target(migration)};
        result = !move.to ? -ENOSPC : copy(migration, move) ? 0 : -EIO;
    }
    if (result == 0 && count && RULE(migration_syncs_moves) &&
        device_run(device, IO_FLUSH, 0, 0, NULL) != 0)
        result = -EIO;
    for (uint32_t i = 0; i < count && result == 0; i++)
        remap(migration, moves[i]);
    free(moves);
    return result;
}

static int migrate(struct engine *engine, unsigned member)
{
    struct geometry geometry = engine->info->members[member].geometry;
    geometry_divide(&geometry, (uint64_t)geometry.slots * engine->block_bytes, engine->block_bytes);
    struct migration migration = {.engine = engine,
                                  .table = &engine->map.slots,
                                  .member = member,
                                  .kept = geometry.slots,
                                  .data = must_alloc_pages(engine->block_bytes)};
    int result = geometry.slots ? move_dirty(&migration) : -ENOSPC;
    free(migration.data);
    if (result < 0)
        return result;
    for (uint32_t place = geometry.slots; place < migration.table->pools[member].fresh; place++)
        if (slot_at(migration.table, id_at(&migration, place))->mapped)
            map_remove(map_of(&migration, id_at(&migration, place)), id_at(&migration, place));
    engine->info->members[member].geometry = geometry;
    slots_cut_pool(migration.table, member, geometry.slots);
    return 0;
}

/* A mirror's second copies are taken and not mapped. They cannot be moved from here. */
static bool has_copies(const struct slot_table *table)
{
    for (unsigned i = 0; i < table->pool_count; i++)
        if (table->pools[i].sorted.count != table->pools[i].mapped)
            return true;
    return false;
}

void migrate_devices(struct engine *engine)
{
    for (unsigned i = 0; i < CACHE_DEVICES_MAX && !engine->params.store.inspect; i++) {
        const struct member *member = &engine->info->members[i];
        if (!member->device || member->geometry.index_bytes)
            continue;
        int result = has_copies(&engine->map.slots) ? -EBUSY : migrate(engine, i);
        if (result < 0)
            log_warning("cache device %s cannot make room for a list of its cached blocks, "
                        "because %s; it starts cold until it has been started after a drain",
                        member->device->name,
                        result == -EIO     ? "a read or write failed"
                        : result == -EBUSY ? "the cache holds mirrored dirty data"
                                           : "it is too full of dirty data");
    }
}
