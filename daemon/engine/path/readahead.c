#include "engine/path/readahead.h"

#include <string.h>

#include "engine/ram/ram.h"
#include "engine/ram/read_buffer.h"
#include "store/rules.h"

#define READAHEAD_BLOCKS_MAX ((PIECE_BYTES + 3 * READAHEAD_BYTES_MAX) / BLOCK_BYTES_MIN)

/* Lies in the client's arena, with the data from the next page on. */
struct readahead {
    struct list link, waiters;
    uint64_t first, count;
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
    LIST_FOR_EACH (node, &client->readaheads)
        give_up(readahead_of(node), first, count);
}

bool readahead_await(struct op *op, uint64_t block, op_step *retry)
{
    LIST_FOR_EACH (node, &op->client->readaheads) {
        struct readahead *readahead = readahead_of(node);
        if (block - readahead->first < readahead->count &&
            readahead->is_wanted[block - readahead->first]) {
            list_append(&readahead->waiters, &op_waiter(op, retry)->link);
            return true;
        }
    }
    return false;
}

static void find_wanted(struct client *client, struct readahead *readahead)
{
    for (uint64_t i = 0; i < readahead->count; i++)
        readahead->is_wanted[i] =
            !map_find(&client->map, readahead->first + i) &&
            !read_buffer_has(client->engine->read_buffer, client->id, readahead->first + i) &&
            !ram_has(client, readahead->first + i);
    LIST_FOR_EACH (node, &client->locks) {
        const struct range_lock *lock = CONTAINER_OF(node, struct range_lock, link);
        if (lock->exclusive && lock->granted)
            give_up(readahead, lock->first, lock->last + 1 - lock->first);
    }
    LIST_FOR_EACH (node, &client->readaheads)
        give_up(readahead, readahead_of(node)->first, readahead_of(node)->count);
}

bool readahead_begin(struct op *op, uint64_t first, uint64_t end, struct io *io)
{
    struct client *client = op->client;
    uint32_t block_bytes = client->engine->block_bytes;
    struct byte_range range =
        io_policy_widen(&client->plan.io_policy, op->request->pattern,
                        (struct byte_range){first * block_bytes, (end - first) * block_bytes});
    uint64_t low = range.offset / block_bytes;
    uint64_t high = min_u64(range.offset + range.length, client->record.size_bytes) / block_bytes;
    if (high < end || high - low == end - first)
        return false;
    size_t bytes = PAGE_BYTES + (high - low) * block_bytes;
    struct readahead *readahead = arena_take(&client->arena, bytes);
    if (!readahead)
        return false;
    readahead->first = low;
    readahead->count = high - low;
    readahead->bytes = bytes;
    find_wanted(client, readahead);
    while (low < first && !readahead->is_wanted[low - readahead->first])
        low++;
    while (high > end && !readahead->is_wanted[high - 1 - readahead->first])
        high--;
    list_init(&readahead->waiters);
    list_append(&client->readaheads, &readahead->link);
    op->readahead = readahead;
    *io = (struct io){.type = IO_READ,
                      .offset = low * block_bytes,
                      .length = (uint32_t)(high - low) * block_bytes,
                      .data = (uint8_t *)readahead + PAGE_BYTES +
                              (low - readahead->first) * block_bytes};
    return true;
}

void readahead_end(struct op *op)
{
    struct client *client = op->client;
    struct readahead *readahead = op->readahead;
    uint32_t block_bytes = client->engine->block_bytes;
    bool is_sound = op->result == 0 && op->purge_count == client->purge.count;
    for (uint64_t i = 0; i < readahead->count && is_sound; i++) {
        if (!readahead->is_wanted[i])
            continue;
        read_buffer_put(client->engine->read_buffer, client->id, readahead->first + i,
                        (uint8_t *)readahead + PAGE_BYTES + i * block_bytes, false);
        client->counters.around_blocks += block_bytes / COUNTED_BLOCK_BYTES;
    }
    list_remove(&readahead->link);
    waiters_wake(&readahead->waiters, 0, 0);
    arena_give(&client->arena, readahead, readahead->bytes);
    op->readahead = NULL;
}
