/* Questions about the cache and its clients. */
#include <math.h>
#include <string.h>

#include "engine/background/drain.h"
#include "engine/background/prefetcher.h"
#include "engine/durability/flusher.h"
#include "engine/limits/budget.h"
#include "engine/limits/limits.h"
#include "engine/limits/mirror.h"
#include "engine/ram/ram.h"
#include "engine/schedule/port.h"

static struct cache_device_status device_status(const struct engine *engine, unsigned index)
{
    const struct member *member = &engine->info->members[index];
    enum cache_device_state present = member->failed ? CACHE_DEVICE_FAILED : CACHE_DEVICE_ONLINE;
    present = member->is_leaving ? CACHE_DEVICE_REMOVING : present;
    return (struct cache_device_status){
        .device = member->device,
        .state = member->device ? present : CACHE_DEVICE_MISSING,
        .size_bytes = geometry_device_bytes(&member->geometry, engine->block_bytes),
        .capacity_bytes = (uint64_t)geometry_usable_slots(&member->geometry, engine->block_bytes) *
                          engine->block_bytes,
        .used_bytes = engine->map.slots.pools[index].mapped * engine->block_bytes,
        .errors = member->errors,
        .written_bytes = member->note.written_bytes};
}

static void describe_mirror(const struct engine *engine, struct engine_status *status)
{
    if (!mirror_is_wanted(engine))
        return;
    status->unmirrored_bytes = mirror_count_exposed(engine) * engine->block_bytes;
    status->mirror = status->unmirrored_bytes ? MIRROR_CATCHING_UP : MIRROR_WHOLE;
    if (mirror_is_degraded(engine))
        status->mirror = MIRROR_DEGRADED;
}

void engine_status(const struct engine *engine, struct engine_status *status)
{
    const struct store_info *info = engine->info;
    *status = (struct engine_status){
        .cache_id = info->cache_id,
        .block_bytes = engine->block_bytes,
        .capacity_bytes = engine->map.slots.capacity * engine->block_bytes,
        .dirty_bytes = engine->map.dirty * engine->block_bytes,
        .ssd_write_bytes = engine->data_write_bytes + info->metadata_write_bytes,
        .ram_bytes = engine->params.settings.ram_bytes,
        .ram_used_bytes = engine->ram_blocks * engine->block_bytes,
        .write_budget_bytes = budget_per_day(engine),
        .saved_budget_bytes = (uint64_t)fmax(budget_savings(engine), 0),
        .purged_slots = engine->purged_slots,
        .checkpoints = info->checkpoints,
        .was_formatted = info->was_formatted,
        .was_stopped_cleanly = info->was_stopped_cleanly,
        .is_loading_index = engine->map.slots.is_loading,
        .journal = info->journal};
    describe_mirror(engine, status);
    LIST_FOR_EACH (node, &engine->clients) {
        status->used_bytes += client_of(node)->map.used * engine->block_bytes;
        status->lost_bytes += client_of(node)->map.lost * engine->block_bytes;
    }
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        if (info->members[i].id)
            status->devices[status->device_count++] = device_status(engine, i);
}

struct client *engine_next_client(const struct engine *engine, const struct client *previous)
{
    for (unsigned id = previous ? previous->id + 1U : 0; id < CLIENTS_MAX; id++)
        if (engine->by_id[id] && engine->by_id[id]->state < CLIENT_FORGETTING)
            return engine->by_id[id];
    return NULL;
}

struct client *engine_client_at(const struct engine *engine, uint16_t id)
{
    return engine->by_id[id];
}

struct client *engine_find_client(const struct engine *engine, const char *name)
{
    struct client *client = engine_next_client(engine, NULL);
    while (client && strcmp(client->record.name, name) != 0)
        client = engine_next_client(engine, client);
    return client;
}

uint16_t client_id(const struct client *client)
{
    return client->id;
}

const struct disk_record *client_record(const struct client *client)
{
    return &client->record;
}

void client_status(const struct client *client, struct client_status *status)
{
    uint32_t block_bytes = client->engine->block_bytes;
    *status = (struct client_status){
        .plan = client->plan,
        .write_policy = client_write_policy(client),
        .draining = drain_is_pending(client),
        .is_frozen = barrier_bars_disk(&client->barrier),
        .used_bytes = client->map.used * block_bytes,
        .ram_used_bytes = ram_used(client) * block_bytes,
        .dirty_bytes = client->map.dirty * block_bytes,
        .lost_bytes = client->map.lost * block_bytes,
        .lost_write_bytes = flusher_lost_bytes(client),
        .dirty_age_ns =
            client->map.dirty ? loop_now(client->engine->loop) - client->cleaning.oldest_ns : 0,
        .warming_bytes = prefetcher_bytes_left(client->prefetcher),
        .backing_error = client->backing_error,
        .counters = client->counters,
        .disk_fit = client->port->disk_fit};
}

static bool next_range(const struct client *client, uint64_t offset, bool only_lost,
                       struct byte_range *range)
{
    uint64_t per_block = client->engine->block_bytes / SECTOR_BYTES;
    uint64_t from = div_round_up(offset, SECTOR_BYTES), start = 0, end = 0;
    for (uint64_t block = from / per_block;
         map_next_dirty(&client->map, &block) && (end == 0 || end == block * per_block); block++) {
        slot_id id = map_find(&client->map, block);
        sector_mask sectors =
            only_lost && !slot_of(&client->map, id)->lost ? 0 : dirty_of(&client->map, id);
        for (uint64_t sector = max_u64(from, block * per_block);
             sectors && sector < (block + 1) * per_block; sector++) {
            if (!sectors_have(sectors, sector % per_block) || (end != 0 && end != sector))
                continue;
            start = end ? start : sector;
            end = sector + 1;
        }
    }
    range->offset = start * SECTOR_BYTES;
    end = min_u64(end * SECTOR_BYTES, client->record.size_bytes);
    range->length = end - min_u64(end, range->offset);
    return range->length > 0;
}

bool client_next_dirty(const struct client *client, uint64_t offset, struct byte_range *range)
{
    return next_range(client, offset, false, range);
}

bool client_next_dirty_block(const struct client *client, uint64_t *offset)
{
    uint64_t block = div_round_up(*offset, client->engine->block_bytes);
    if (!map_next_dirty(&client->map, &block))
        return false;
    sector_mask sectors = map_dirty_sectors(&client->map, block);
    unsigned sector = 0;
    while (sectors && !sectors_have(sectors, sector))
        sector++;
    *offset = block * client->engine->block_bytes + (uint64_t)sector * SECTOR_BYTES;
    return true;
}

bool client_next_lost(const struct client *client, uint64_t offset, struct byte_range *range)
{
    return client->map.lost && next_range(client, offset, true, range);
}
