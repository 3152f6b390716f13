#include "engine/path/defragment.h"

#include "engine/limits/budget.h"
#include "engine/limits/limits.h"

#define BLOCKS_MIN 16U
/*
 * A range is scattered if its runs of slots are shorter than this on average. At least a sixth of
 * its blocks were then written by themselves, which bounds the added wear.
 */
#define SCATTERED_RUN_BLOCKS 3U
/* The new slots must make at most this share of the present runs. */
#define GAIN_MIN 4U

/* 0 if a block is not on the SSD. */
static unsigned count_runs(const struct op *op)
{
    unsigned runs = 0;
    slot_id previous = 0;
    for (uint64_t i = 0; i < op->piece.count; i++) {
        slot_id id = map_find(&op->client->map, op->piece.first + i);
        if (!id || op->buffer.blocks[i].from_ram || op->buffer.blocks[i].lost)
            return 0;
        runs += !previous || id != previous + 1;
        previous = id;
    }
    return runs;
}

static bool has_room_in_runs(struct slot_table *slots, unsigned count, unsigned runs_max)
{
    unsigned devices = 0;
    for (unsigned member = 0; member < slots->pool_count; member++) {
        if (slots_free_in(slots, member) < count)
            continue;
        if (slots_runs_ahead(slots, member, count) > runs_max)
            return false;
        devices++;
    }
    return devices > 0;
}

bool defragment_is_worthwhile(const struct op *op)
{
    struct client *client = op->client;
    unsigned count = (unsigned)op->piece.count;
    if (count < BLOCKS_MIN || op->io.requests * SCATTERED_RUN_BLOCKS <= count ||
        budget_per_day(client->engine) || client_write_policy(client) != WRITE_POLICY_WB)
        return false;
    unsigned runs = count_runs(op);
    return runs * SCATTERED_RUN_BLOCKS > count &&
           has_room_in_runs(&client->engine->map.slots, count, runs / GAIN_MIN);
}
