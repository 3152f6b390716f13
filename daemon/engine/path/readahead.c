#include "engine/path/readahead.h"

#include <string.h>

#include "engine/core/wakeups.h"
#include "engine/ram/ram.h"
#include "engine/ram/read_buffer.h"
#include "engine/schedule/port.h"
#include "store/rules.h"

#define READAHEAD_BLOCKS_MAX (2 * READAHEAD_BYTES_MAX / BLOCK_BYTES_MIN)
/* A guest with more misses in flight than this keeps its disk busy without help. */
#define READAHEADS_MAX 8U

/* Lies in the client's arena, with the data from the next page on. */
struct readahead {
    struct list link, waiters;
    struct io io;
    uint64_t first, count;
    uint64_t started_ns, purge_count;
    size_t bytes;
    bool is_wanted[READAHEAD_BLOCKS_MAX];
};

_Static_assert(sizeof(struct readahead) <= PAGE_BYTES, "it must fit");

static struct readahead *readahead_of(struct list *node)
{
    return CONTAINER_OF(node, struct readahead, link);
}

static void give_up(struct readahead *readahead, uint64_t first, uint64_t count)
{
    uint64_t start = max_u64(first, readahead->first);
    uint64_t end = min_u64(first + count, readahead->first + readahead->count);
    if (start < end)
        memset(readahead->is_wanted + (start - readahead->first), false, end - start);
}

void copies_drop(struct client *client, uint64_t first, uint64_t count)
{
    if (count != UINT64_MAX && !RULE(copies_go_before_change))
        return;
    ram_drop(client, first, count);
    read_buffer_drop(client->engine->read_buffer, client->id, first, count);
    if (count != UINT64_MAX && !RULE(readahead_yields_to_changes))
        return;
    LIST_FOR_EACH (node, &client->readaheads)
        give_up(readahead_of(node), first, count);
}

static struct readahead *reading(const struct client *client, uint64_t block)
{
    LIST_FOR_EACH (node, &client->readaheads) {
        struct readahead *readahead = readahead_of(node);
        if (block - readahead->first < readahead->count &&
            readahead->is_wanted[block - readahead->first])
            return readahead;
    }
    return NULL;
}

bool readahead_await(struct op *op, uint64_t block, op_step *retry)
{
    struct readahead *readahead = reading(op->client, block);
    if (readahead)
        list_append(&readahead->waiters, &op_waiter(op, retry)->link);
    return readahead != NULL;
}

static bool is_at_hand(const struct client *client, uint64_t block)
{
    return map_find(&client->map, block) ||
           read_buffer_has(client->engine->read_buffer, client->id, block) ||
           ram_has(client, block);
}

static void find_wanted(struct client *client, struct readahead *readahead)
{
    for (uint64_t i = 0; i < readahead->count; i++)
        readahead->is_wanted[i] = !is_at_hand(client, readahead->first + i);
    LIST_FOR_EACH (node, &client->locks) {
        const struct range_lock *lock = CONTAINER_OF(node, struct range_lock, link);
        if (lock->exclusive && lock->granted && RULE(readahead_skips_changes))
            give_up(readahead, lock->first, lock->last + 1 - lock->first);
    }
    LIST_FOR_EACH (node, &client->readaheads)
        give_up(readahead, readahead_of(node)->first, readahead_of(node)->count);
}

static uint8_t *data_at(const struct client *client, struct readahead *readahead, uint64_t index)
{
    return (uint8_t *)readahead + PAGE_BYTES + index * client->engine->block_bytes;
}

/* If it has failed, those who waited for it read their own blocks. */
static void ended(struct io *io)
{
    struct client *client = io->owner;
    struct readahead *readahead = CONTAINER_OF(io, struct readahead, io);
    backing_io_note_done(client, io, readahead->started_ns);
    if (client->engine->closing)
        return;
    if (io->result < 0)
        client->failed_readahead = (struct byte_range){io->offset, io->length};
    bool is_sound = io->result == 0 && readahead->purge_count == client->purge.count;
    for (uint64_t i = 0; i < readahead->count && is_sound; i++) {
        if (!readahead->is_wanted[i])
            continue;
        read_buffer_put(client->engine->read_buffer, client->id, readahead->first + i,
                        data_at(client, readahead, i), false);
        client->counters.around_blocks += client->engine->block_bytes / COUNTED_BLOCK_BYTES;
    }
    list_remove(&readahead->link);
    waiters_wake(&readahead->waiters, 0, 0);
    arena_give(&client->arena, readahead, readahead->bytes);
    wake_client(client);
}

static bool has_too_many(const struct client *client)
{
    unsigned count = 0;
    LIST_FOR_EACH (node, &client->readaheads)
        count++;
    return count >= READAHEADS_MAX;
}

/* A disk can take seconds over a bad sector, and each miss before it would run into it again. */
static bool has_failed_in(const struct client *client, uint64_t first, uint64_t end)
{
    struct byte_range failed = client->failed_readahead;
    uint32_t block_bytes = client->engine->block_bytes;
    return first * block_bytes < failed.offset + failed.length && failed.offset < end * block_bytes;
}

/* One request, from the first block of this range that is wanted to the last. */
static void begin(struct client *client, uint64_t first, uint64_t end)
{
    uint32_t block_bytes = client->engine->block_bytes;
    end = min_u64(min_u64(end, first + 2 * READAHEAD_BYTES_MAX / block_bytes),
                  client->record.size_bytes / block_bytes);
    if (first >= end || has_too_many(client))
        return;
    size_t bytes = PAGE_BYTES + (end - first) * block_bytes;
    struct readahead *readahead = arena_take(&client->arena, bytes);
    if (!readahead)
        return;
    readahead->first = first;
    readahead->count = end - first;
    readahead->bytes = bytes;
    find_wanted(client, readahead);
    uint64_t low = 0, high = readahead->count;
    while (low < high && !readahead->is_wanted[low])
        low++;
    while (low < high && !readahead->is_wanted[high - 1])
        high--;
    if (low == high || has_failed_in(client, first + low, first + high)) {
        arena_give(&client->arena, readahead, bytes);
        return;
    }
    list_init(&readahead->waiters);
    list_append(&client->readaheads, &readahead->link);
    readahead->purge_count = client->purge.count;
    readahead->started_ns = loop_now(client->engine->loop);
    readahead->io = (struct io){.type = IO_READ,
                                .flags = IO_APART,
                                .offset = (first + low) * block_bytes,
                                .length = (uint32_t)(high - low) * block_bytes,
                                .data = data_at(client, readahead, low),
                                .done = ended,
                                .owner = client};
    port_submit_disk(client, &readahead->io);
}

void readahead_after_miss(const struct op *op)
{
    struct client *client = op->client;
    const struct request *request = op->request;
    uint32_t block_bytes = client->engine->block_bytes;
    struct byte_range range =
        io_policy_widen(&client->plan.io_policy, request->pattern,
                        (struct byte_range){request->offset, request->length});
    begin(client, op->piece.first + op->piece.count,
          div_round_up(range.offset + range.length, block_bytes));
    begin(client, range.offset / block_bytes, request->offset / block_bytes);
}

void readahead_continue(const struct op *op)
{
    struct client *client = op->client;
    const struct request *request = op->request;
    uint32_t block_bytes = client->engine->block_bytes;
    uint64_t ahead =
        io_policy_stream_ahead(&client->plan.io_policy, request->pattern, request->length);
    uint64_t lead_end = op->piece.end + stream_lead(request->pattern, ahead, request->length);
    uint64_t last = (lead_end - 1) / block_bytes;
    if (lead_end > op->piece.end && !is_at_hand(client, last) && !reading(client, last))
        begin(client, op->piece.first + op->piece.count, (lead_end + ahead) / block_bytes);
}
