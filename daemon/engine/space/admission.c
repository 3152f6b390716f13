#include "engine/space/admission.h"

#include "engine/limits/budget.h"
#include "engine/limits/limits.h"
#include "engine/ram/ram.h"
#include "engine/ram/read_buffer.h"
#include "engine/space/bypass.h"
#include "engine/space/reserve.h"

#define CHANCE_BLOCKS_MIN 16U
#define CHANCE_SHARE 6U

/* The blocks stay in memory, because a write that waits for room is judged again. */
static bool note_write(const struct op *op)
{
    struct client *client = op->client;
    bool is_reuse = true;
    for (uint64_t number = op->piece.first; number < op->piece.first + op->piece.count; number++) {
        is_reuse &= seen_take(&client->seen_once, number) || map_find(&client->map, number);
        seen_add(&client->seen_once, number);
    }
    return is_reuse;
}

/* Going around dirty data would cost a flush of the backing disk. */
bool admits_write(const struct op *op)
{
    const struct client *client = op->client;
    if (!budget_allows(client->engine, op->piece.count))
        return false;
    const struct io_policy *io_policy = &client->plan.io_policy;
    if (io_policy->filters_writes && !note_write(op))
        return op_overlaps_dirty(op);
    return !io_policy_bypass(io_policy, op->request->pattern) || op_overlaps_dirty(op) ||
           (io_policy->bypass_is_gentle && !bypass_is_harmless(op));
}

/* The memory of first uses errs now and then, which would let single blocks of every scan in. */
static bool is_seen_by_chance(const struct op *op)
{
    uint64_t known = 0;
    if (op->piece.count < CHANCE_BLOCKS_MIN)
        return false;
    for (uint64_t i = 0; i < op->piece.count; i++)
        known += seen_has(&op->client->seen_once, op->piece.first + i);
    return known * CHANCE_SHARE < op->piece.count;
}

enum read_entry admission_judge_read(const struct op *op)
{
    const struct io_policy *io_policy = &op->client->plan.io_policy;
    if (io_policy_admit_at_once(io_policy, op->request->pattern) &&
        !(io_policy_is_flood(io_policy, op->request->pattern) &&
          space_would_evict_reused(op->client, op->piece.count)))
        return ENTRY_AT_ONCE;
    return is_seen_by_chance(op) ? ENTRY_NOT_YET : ENTRY_IF_SEEN;
}

static bool has_earned_ssd(struct op *op, uint64_t index, enum read_entry entry)
{
    struct client *client = op->client;
    const struct io_policy *io_policy = &client->plan.io_policy;
    const struct op_block *block = &op->buffer.blocks[index];
    uint64_t number = op->piece.first + index;
    if (io_policy->admission == ADMISSION_NEVER)
        return false;
    if (entry == ENTRY_AT_ONCE || map_find(&client->map, number))
        return true;
    bool is_a_use =
        index > 0 || !pattern_resumes_block(op->request->pattern, op->piece.offset,
                                            op->request->length, client->engine->block_bytes);
    if (is_a_use &&
        ((seen_take(&client->seen_once, number) && entry == ENTRY_IF_SEEN) || block->was_used))
        return true;
    seen_add(&client->seen_once, number);
    return false;
}

bool admits_read(struct op *op, uint64_t index, enum read_entry entry)
{
    struct client *client = op->client;
    const struct op_block *block = &op->buffer.blocks[index];
    bool is_new = block->fetched || block->from_buffer, admits;
    bool is_sound =
        block->have == client->engine->whole_block && op->purge_count == client->purge.count;
    if (is_sound && ram_serves(client))
        admits = ram_note_read(client, op->piece.first + index, op_block_data(op, index),
                               block->from_ram) &&
                 client->plan.io_policy.admission != ADMISSION_NEVER;
    else
        admits = is_new && has_earned_ssd(op, index, entry);
    if (!is_new)
        return admits;
    if (admits || ram_has(client, op->piece.first + index))
        read_buffer_drop(client->engine->read_buffer, client->id, op->piece.first + index, 1);
    else if (is_sound)
        read_buffer_put(client->engine->read_buffer, client->id, op->piece.first + index,
                        op_block_data(op, index), true);
    return admits;
}

void admission_fit(struct client *client)
{
    const struct client_plan *plan = &client->plan;
    bool filters = plan->ram_blocks || plan->io_policy.admission != ADMISSION_AT_ONCE ||
                   plan->io_policy.flood_bytes || plan->io_policy.filters_writes;
    seen_fit(&client->seen_once, filters ? client_expected_blocks(client) : 0);
}

void admission_forget(struct client *client)
{
    seen_fit(&client->seen_once, 0);
    admission_fit(client);
}
