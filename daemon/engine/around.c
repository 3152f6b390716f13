/*
 * Widens a read of the backing disk, and leaves the extra blocks in the waiting room. It takes no
 * lock on them, so nobody's write or hit waits for it. Instead it wants only blocks that are
 * neither cached nor being changed, and gives up each that a change reaches meanwhile.
 */
#include <string.h>

#include "engine/private.h"

#define AROUND_BLOCKS_MAX ((PIECE_BYTES + 3 * AROUND_BYTES_MAX) / BLOCK_BYTES_MIN)

/* Lies in the client's arena, with the data from the next page on. */
struct around {
    struct list link, waiters;
    uint64_t first, count;
    size_t bytes;
    bool is_wanted[AROUND_BLOCKS_MAX];
};

_Static_assert(sizeof(struct around) <= PAGE_BYTES, "it must fit");

static struct around *around_of(struct list *node)
{
    return CONTAINER_OF(node, struct around, link);
}

static void give_up(struct around *around, uint64_t first, uint64_t count)
{
    uint64_t start = max_u64(first, around->first);
    uint64_t end = min_u64(first + count, around->first + around->count);
    if (start < end)
        memset(around->is_wanted + (start - around->first), false, end - start);
}

void copies_drop(struct client *client, uint64_t first, uint64_t count)
{
    if (count != UINT64_MAX && !RULE(copies_go_before_change))
        return;
    ram_drop(client, first, count);
    waiting_drop(client, first, count);
    LIST_FOR_EACH (node, &client->arounds)
        give_up(around_of(node), first, count);
}

bool around_await(struct op *op, uint64_t block, op_step *retry)
{
    LIST_FOR_EACH (node, &op->client->arounds) {
        struct around *around = around_of(node);
        if (block - around->first < around->count && around->is_wanted[block - around->first]) {
            list_append(&around->waiters, &op_waiter(op, retry)->link);
            return true;
        }
    }
    return false;
}

static void find_wanted(struct client *client, struct around *around)
{
    for (uint64_t i = 0; i < around->count; i++)
        around->is_wanted[i] = !index_find(client, around->first + i) &&
                               !waiting_has(client, around->first + i) &&
                               !ram_has(client, around->first + i);
    LIST_FOR_EACH (node, &client->locks) {
        const struct range_lock *lock = CONTAINER_OF(node, struct range_lock, link);
        if (lock->exclusive && lock->granted)
            give_up(around, lock->first, lock->last + 1 - lock->first);
    }
    LIST_FOR_EACH (node, &client->arounds)
        give_up(around, around_of(node)->first, around_of(node)->count);
}

bool around_begin(struct op *op, uint64_t first, uint64_t end, struct io *io)
{
    struct client *client = op->client;
    uint32_t block_bytes = client->engine->block_bytes;
    struct byte_range range =
        tactics_widen(&client->plan.tactics, op->request->pattern,
                      (struct byte_range){first * block_bytes, (end - first) * block_bytes});
    uint64_t low = range.offset / block_bytes;
    uint64_t high = min_u64(range.offset + range.length, client->record.size_bytes) / block_bytes;
    if (high < end || high - low == end - first)
        return false;
    size_t bytes = PAGE_BYTES + (high - low) * block_bytes;
    struct around *around = arena_take(&client->arena, bytes);
    if (!around)
        return false;
    around->first = low;
    around->count = high - low;
    around->bytes = bytes;
    find_wanted(client, around);
    while (low < first && !around->is_wanted[low - around->first])
        low++;
    while (high > end && !around->is_wanted[high - 1 - around->first])
        high--;
    list_init(&around->waiters);
    list_append(&client->arounds, &around->link);
    op->around = around;
    *io = (struct io){.type = IO_READ,
                      .offset = low * block_bytes,
                      .length = (uint32_t)(high - low) * block_bytes,
                      .data = (uint8_t *)around + PAGE_BYTES + (low - around->first) * block_bytes};
    return true;
}

void around_end(struct op *op)
{
    struct client *client = op->client;
    struct around *around = op->around;
    uint32_t block_bytes = client->engine->block_bytes;
    bool is_sound = op->result == 0 && op->purge_count == client->purge_count;
    for (uint64_t i = 0; i < around->count && is_sound; i++) {
        if (!around->is_wanted[i])
            continue;
        waiting_put(client, around->first + i, (uint8_t *)around + PAGE_BYTES + i * block_bytes,
                    false);
        client->counters.around_blocks += block_bytes / COUNTED_BLOCK_BYTES;
    }
    list_remove(&around->link);
    waiters_wake(&around->waiters, 0, 0);
    arena_give(&client->arena, around, around->bytes);
    op->around = NULL;
}
