#include "engine/path/load.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "engine/core/wakeups.h"
#include "engine/durability/journal.h"
#include "engine/path/readahead.h"
#include "engine/ram/ram.h"
#include "engine/ram/read_buffer.h"
#include "store/rules.h"

static void record_badness(struct client *client, slot_id id, bool bad)
{
    map_set_lost(&client->map, id, bad);
    wake_writers(client);
    /* Otherwise the next checkpoint records it. */
    if (store_has_room(client->engine->store))
        journal_put(client, id);
}

static const char *cause_of(const struct op_block *block)
{
    return block->io.result < 0 ? strerror(-block->io.result) : "wrong checksum";
}

/* False if the block has been cleaned or moved since it was pinned. */
static bool is_still_paired(const struct op *op, const struct op_block *block)
{
    return block->copy && copy_of(&op->client->engine->map.copies, block->slot) == block->copy;
}

/* The cleaner writes the block back soon, unless a read has moved it to a new pair by then. */
static void doubt_source(struct op *op, struct op_block *block)
{
    struct client *client = op->client;
    struct engine *engine = client->engine;
    unsigned doubt = block->source == block->slot ? DOUBT_ORIGINAL : DOUBT_COPY;
    unsigned doubts = copy_doubts(&engine->map.copies, block->copy);
    unsigned member = slot_member(&engine->map.slots, block->source);
    if (!is_still_paired(op, block) || (doubts & doubt))
        return;
    map_set_doubts(&client->map, block->slot, doubts | doubt);
    wake_cleaner(client);
    if (log_limit_allows(&engine->log_limit, loop_now(engine->loop)))
        log_warning("client %s: one copy of a dirty block is unreadable on %s (%s)",
                    client->record.name, engine->info->members[member].device->name,
                    cause_of(block));
    engine_count_error(engine, member);
}

static void note_unreadable(struct op *op, struct op_block *block)
{
    struct client *client = op->client;
    struct engine *engine = client->engine;
    const struct slot *slot = slot_of(&client->map, block->slot);
    unsigned member = slot_member(&engine->map.slots, block->source);
    slot_id current = map_find(&client->map, slot->block);
    /* A newer slot for the block carries the same data on, but this op cannot switch to it. */
    block->lost = dirty_of(&client->map, current);
    block->have = 0;
    if (slot->lost || !slot->mapped)
        return;

    if (!block->lost && block->io.result == 0 &&
        slot_is_unproven(&engine->map.slots, block->slot)) {
        map_remove(&client->map, block->slot);
        return;
    }

    const char *cause = cause_of(block);
    const char *device = engine->info->members[member].device->name;
    if (block->lost) {
        log_error("client %s: dirty data at bytes %" PRIu64 " to %" PRIu64 " is unreadable on %s "
                  "(%s); reading it fails until it is overwritten",
                  client->record.name, (uint64_t)slot->block * engine->block_bytes,
                  ((uint64_t)slot->block + 1) * engine->block_bytes - 1, device, cause);
        record_badness(client, block->slot, true);
    } else {
        if (log_limit_allows(&engine->log_limit, loop_now(engine->loop)))
            log_warning("client %s: a clean block is unreadable on %s (%s); using the backing disk",
                        client->record.name, device, cause);
        map_remove(&client->map, block->slot);
    }
    if (!block->copy)
        engine_count_error(engine, member);
}

static bool is_intact(const struct op *op, uint64_t index)
{
    const struct engine *engine = op->client->engine;
    const struct op_block *block = &op->buffer.blocks[index];
    if (block->io.result < 0)
        return false;
    return engine->params.dataless || !RULE(reads_check_data) ||
           slot_of(&op->client->map, block->slot)->checksum ==
               block_checksum(engine->info->cache_id, op->client->id, op->piece.first + index,
                              op->buffer.data + index * engine->block_bytes, engine->block_bytes);
}

/* True if a block has another copy to try, which is then its source. */
static bool check_sources(struct op *op, bool is_last_try)
{
    bool tries_again = false;
    for (uint64_t i = 0; i < op->piece.count; i++) {
        struct op_block *block = &op->buffer.blocks[i];
        if (!block->source)
            continue;
        if (is_intact(op, i)) {
            block->source = 0;
            block->needs_repair = block->copy &&
                                  copy_doubts(&op->client->engine->map.copies, block->copy) &&
                                  is_still_paired(op, block);
            if (slot_of(&op->client->map, block->slot)->lost)
                record_badness(op->client, block->slot, false);
            continue;
        }
        if (block->copy)
            doubt_source(op, block);
        if (block->copy && !is_last_try && RULE(reads_try_both_copies)) {
            block->source = block->source == block->slot ? block->copy : block->slot;
            tries_again = true;
        } else {
            note_unreadable(op, block);
            block->source = 0;
        }
    }
    return tries_again;
}

static void other_copies_read(struct op *op)
{
    check_sources(op, true);
    op->checked(op);
}

static void sources_read(struct op *op)
{
    if (check_sources(op, false))
        op_cache_io(op, IO_READ, other_copies_read);
    else
        op->checked(op);
}

/* The copy is pinned at once, as the block may give it up while the first read is under way. */
static void pin_sources(struct op *op, struct op_block *block, slot_id id)
{
    struct cache_map *shared = &op->client->engine->map;
    block->slot = block->source = id;
    slot_pin(&shared->slots, id);
    block->copy = dirty_of(&op->client->map, id) ? copy_of(&shared->copies, id) : 0;
    if (!block->copy)
        return;
    slot_pin(&shared->slots, block->copy);
    if (copy_doubts(&shared->copies, block->copy) == DOUBT_ORIGINAL ||
        shared->slots.info->members[slot_member(&shared->slots, id)].failed)
        block->source = block->copy;
}

static bool is_worth_reading(const struct client *client, const struct op_block *block, slot_id id)
{
    const struct engine *engine = client->engine;
    sector_mask wanted = block->need | block->wish, valid = valid_of(&client->map, id);
    if (dirty_of(&client->map, id) & wanted)
        return true;
    return (valid & wanted) && !(block->need & ~valid) &&
           member_is_online(&engine->map.slots, slot_member(&engine->map.slots, id));
}

static bool load_buffered(struct op *op, uint64_t index)
{
    const struct client *client = op->client;
    return read_buffer_load(client->engine->read_buffer, client->id, op->piece.first + index,
                            op_block_data(op, index), &op->buffer.blocks[index].was_used);
}

static void read_cached(struct op *op, op_step *step)
{
    for (uint64_t i = 0; i < op->piece.count; i++) {
        struct op_block *block = &op->buffer.blocks[i];
        block->from_ram = block->need && op->reads_ram &&
                          ram_load(op->client, op->piece.first + i, op_block_data(op, i));
        if (block->from_ram) {
            block->have = op->client->engine->whole_block;
            continue;
        }
        slot_id id =
            block->need | block->wish ? map_find(&op->client->map, op->piece.first + i) : 0;
        if (id && is_worth_reading(op->client, block, id)) {
            pin_sources(op, block, id);
            block->have = valid_of(&op->client->map, id);
        } else if (block->need && op->reads_ram && op->may_cache && load_buffered(op, i)) {
            block->from_buffer = true;
            block->have = op->client->engine->whole_block;
        }
    }
    op->checked = step;
    op_cache_io(op, IO_READ, sources_read);
}

void load_cached(struct op *op, op_step *then)
{
    read_cached(op, then);
}

void load_unpin(struct op *op)
{
    for (uint64_t i = 0; i < op->piece.count; i++) {
        if (op->buffer.blocks[i].slot)
            slot_unpin(&op->client->engine->map.slots, op->buffer.blocks[i].slot);
        if (op->buffer.blocks[i].copy)
            slot_unpin(&op->client->engine->map.slots, op->buffer.blocks[i].copy);
        op->buffer.blocks[i].slot = op->buffer.blocks[i].copy = 0;
    }
}

static void copy_missing(struct op *op, uint64_t index)
{
    uint32_t block_bytes = op->client->engine->block_bytes;
    const uint8_t *from = op->buffer.shadow + index * block_bytes;
    sector_mask have = op->buffer.blocks[index].have;
    size_t step = have ? SECTOR_BYTES : block_bytes;
    for (size_t at = 0; at < block_bytes; at += step)
        if (!sectors_have(have, at / SECTOR_BYTES))
            memcpy(op->buffer.data + index * block_bytes + at, from + at, step);
}

static void load_again(struct op *op);

static void fetched(struct op *op)
{
    const struct engine *engine = op->client->engine;
    bool is_apart = (uint8_t *)op->io.backing.data >= op->buffer.shadow;
    for (uint64_t i = 0; i < op->piece.count && op->result == 0; i++) {
        struct op_block *block = &op->buffer.blocks[i];
        if (!block->fetched)
            continue;
        if (is_apart && !engine->params.dataless)
            copy_missing(op, i);
        block->have = engine->whole_block & ~block->lost;
    }
    op->then(op);
}

/* One request from the first miss to the last: a disk reads a gap faster than it seeks past it. */
static void fetch(struct op *op, uint64_t first, uint64_t last)
{
    const struct engine *engine = op->client->engine;
    uint8_t *buffer = op->buffer.data;
    if (op->may_read_ahead && readahead_await(op, op->piece.first + first, load_again))
        return;
    for (uint64_t i = first; i <= last; i++)
        if (op->buffer.blocks[i].have)
            buffer = op->buffer.shadow;

    uint64_t base = op->piece.first * engine->block_bytes;
    uint64_t start = base + first * engine->block_bytes;
    uint64_t blocks_end = base + (last + 1) * engine->block_bytes;
    uint64_t end = min_u64(blocks_end, op->client->record.size_bytes);
    memset(buffer + (end - base), 0, blocks_end - end);
    if (op->piece.type == REQUEST_READ && !op->may_cache) {
        start = max_u64(start, op->piece.offset);
        end = min_u64(end, op->piece.end);
    }
    op_backing_io(op,
                  (struct io){.type = IO_READ,
                              .offset = start,
                              .length = (uint32_t)(end - start),
                              .data = buffer + (start - base)},
                  fetched);
    if (op->may_read_ahead && op->piece.is_last)
        readahead_after_miss(op);
}

static void cached_read(struct op *op)
{
    uint64_t first = op->piece.count, last = 0;
    load_unpin(op);
    for (uint64_t i = 0; i < op->piece.count; i++) {
        struct op_block *block = &op->buffer.blocks[i];
        if (block->need & block->lost)
            op->result = -EIO;
        block->fetched = (block->need & ~block->have) != 0;
        if (block->fetched) {
            first = min_u64(first, i);
            last = i;
        }
    }
    if (op->result < 0 || first == op->piece.count) {
        op->then(op);
        return;
    }
    /* A later read of these blocks waits for the fill instead of missing too. */
    if (op->may_cache)
        op_hold_back_readers(op);
    fetch(op, first, last);
}

static void load_again(struct op *op)
{
    for (uint64_t i = 0; i < op->piece.count; i++) {
        op->buffer.blocks[i].have = op->buffer.blocks[i].lost = 0;
        op->buffer.blocks[i].from_buffer = false;
    }
    read_cached(op, cached_read);
}

void load_blocks(struct op *op, op_step *then)
{
    op->then = then;
    read_cached(op, cached_read);
}
