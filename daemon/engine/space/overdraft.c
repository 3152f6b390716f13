#include "engine/space/overdraft.h"

#include <stdlib.h>

#include "common/memory.h"
#include "engine/limits/limits.h"
#include "engine/schedule/port.h"

#define WAITED_NS (20 * NS_PER_MS)
#define WRITE_BLOCKS_MAX 2U
#define CLEANED_PER_BLOCK 2U
#define DEBT_MAX (UINT64_C(256) * CLEANED_PER_BLOCK)

struct overdraft {
    uint64_t debt; /* blocks to clean for the writes that overdrew */
};

/* Changing a dirty block that the cleaner has yet to reach gives it no more work. */
static uint64_t price(const struct op *op)
{
    const struct client *client = op->client;
    uint64_t blocks = 0;
    for (uint64_t block = op->piece.first; block < op->piece.first + op->piece.count; block++)
        blocks += block < client->cleaning.cursor || !map_dirty_sectors(&client->map, block);
    return blocks * CLEANED_PER_BLOCK;
}

/*
 * Writes to one block take turns, so each waits for the disk on behalf of all before it. A write
 * over dirty data needs a flush too, and so queues behind the others up to three times.
 */
static bool is_disk_slow_for(const struct op *op)
{
    const struct client *client = op->client;
    return (op->locks.has_waited &&
            loop_now(client->engine->loop) >= op->piece.started_ns + WAITED_NS) ||
           (port_is_disk_crowded(client) && op_overlaps_dirty(op));
}

bool overdraft_allows(const struct op *op)
{
    const struct client *client = op->client;
    return op->piece.count <= WRITE_BLOCKS_MAX && is_disk_slow_for(op) &&
           client_may_overdraw(client) && cleaner_can_help(client) &&
           client->overdraft->debt + price(op) <= DEBT_MAX;
}

bool overdraft_is_due(const struct client *client)
{
    uint64_t debt = client->overdraft->debt;
    return min_u64(client->cleaning.batch_count, debt) > DEBT_MAX - debt;
}

void overdraft_charge(const struct op *op)
{
    op->client->overdraft->debt += price(op);
}

void overdraft_repay(struct client *client)
{
    client->overdraft->debt -= client->overdraft->debt > 0;
}

struct overdraft *overdraft_new(void)
{
    return must_calloc(1, sizeof(struct overdraft));
}

void overdraft_free(struct overdraft *overdraft)
{
    free(overdraft);
}
