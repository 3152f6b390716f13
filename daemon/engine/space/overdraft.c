/*
 * A small write whose way to the disk would be slow may stay in the cache, even above the client's
 * limits or during a drain. The cleaner repays at half its pace, so that the dirty blocks still
 * dwindle and a drain ends.
 */
#include "engine/private.h"

#define WAITED_NS (20 * NS_PER_MS)
#define WRITE_BLOCKS_MAX 2U
#define CLEANED_PER_BLOCK 2U
#define DEBT_MAX (UINT64_C(256) * CLEANED_PER_BLOCK)

/* Changing a dirty block that the cleaner has yet to reach gives it no more work. */
static uint64_t price(const struct op *op)
{
    const struct client *client = op->client;
    uint64_t blocks = 0;
    for (uint64_t block = op->first; block < op->first + op->count; block++)
        blocks += block < client->cleaner.cursor || !map_dirty_sectors(&client->map, block);
    return blocks * CLEANED_PER_BLOCK;
}

/*
 * Writes to one block take turns, so each waits for the disk on behalf of all before it. A write
 * over dirty data needs a flush too, and so queues behind the others up to three times.
 */
static bool is_disk_slow_for(const struct op *op)
{
    const struct client *client = op->client;
    return (op->has_waited && loop_now(client->engine->loop) >= op->piece_started_ns + WAITED_NS) ||
           (is_disk_crowded(client) && op_overlaps_dirty(op));
}

bool overdraft_allows(const struct op *op)
{
    const struct client *client = op->client;
    return op->count <= WRITE_BLOCKS_MAX && is_disk_slow_for(op) && client_may_overdraw(client) &&
           cleaner_can_help(client) && client->cleaner.debt + price(op) <= DEBT_MAX;
}

bool overdraft_is_due(const struct client *client)
{
    const struct cleaner *cleaner = &client->cleaner;
    return min_u64(cleaner->batch_count, cleaner->debt) > DEBT_MAX - cleaner->debt;
}

void overdraft_charge(const struct op *op)
{
    op->client->cleaner.debt += price(op);
}

void overdraft_repay(struct client *client)
{
    client->cleaner.debt -= client->cleaner.debt > 0;
}
