/* What may be written to the SSD: the plan's IO policy, and the budget for wear. */
#include <math.h>

#include "engine/private.h"

/* The last of the savings, up to this share of what the budget has granted, are for short runs. */
#define RESERVE_SHARE 0.02
#define RESERVE_RUN_BYTES (64.0 * KIB)

uint64_t budget_per_day(const struct engine *engine)
{
    return amount_bytes(engine->params.settings.write_budget,
                        engine->map.slots.capacity * engine->block_bytes);
}

/* It saves up for a day at most, and never borrows. */
double budget_savings(const struct engine *engine)
{
    const struct budget *budget = &engine->budget;
    double per_day = (double)budget_per_day(engine);
    uint64_t written = engine->data_write_bytes + engine->info->metadata_write_bytes;
    return fmin(budget->savings +
                    per_day * (double)(loop_now(engine->loop) - budget->noted_ns) / NS_PER_DAY,
                per_day) -
           (double)(written - budget->noted_bytes);
}

void budget_settle(struct engine *engine)
{
    struct budget *budget = &engine->budget;
    uint64_t now_ns = loop_now(engine->loop);
    budget->savings = budget_per_day(engine) ? budget_savings(engine) : 0;
    budget->since_ns = budget_per_day(engine) && budget->noted_ns ? budget->since_ns : now_ns;
    budget->noted_ns = now_ns;
    budget->noted_bytes = engine->data_write_bytes + engine->info->metadata_write_bytes;
}

bool budget_allows(const struct op *op, uint64_t blocks)
{
    struct engine *engine = op->client->engine;
    if (budget_per_day(engine) == 0)
        return true;
    budget_settle(engine);
    const struct budget *budget = &engine->budget;
    double bytes = (double)(blocks * engine->block_bytes);
    double granted = (double)budget_per_day(engine) *
                     fmin((double)(budget->noted_ns - budget->since_ns) / NS_PER_DAY, 1);
    return budget->savings >= bytes + RESERVE_SHARE * granted * fmin(bytes / RESERVE_RUN_BYTES, 1);
}

/* Going around dirty data would cost a flush of the backing disk. */
bool admits_write(const struct op *op)
{
    const struct client *client = op->client;
    if (!budget_allows(op, op->count))
        return false;
    return !io_policy_bypass(&client->plan.io_policy, op->request->pattern) ||
           op_overlaps_dirty(op);
}

static bool has_earned_ssd(struct op *op, uint64_t index)
{
    struct client *client = op->client;
    const struct io_policy *io_policy = &client->plan.io_policy;
    const struct op_block *block = &op->blocks[index];
    uint64_t number = op->first + index;
    if (io_policy->admission == ADMISSION_NEVER)
        return false;
    if (io_policy_admit_at_once(io_policy, op->request->pattern) || map_find(&client->map, number))
        return true;
    bool is_a_use =
        index > 0 || !pattern_resumes_block(op->request->pattern, op->offset, op->request->length,
                                            client->engine->block_bytes);
    if (is_a_use && (seen_take(&client->seen_once, number) || block->was_used))
        return true;
    seen_add(&client->seen_once, number);
    return false;
}

bool admits_read(struct op *op, uint64_t index)
{
    struct client *client = op->client;
    const struct op_block *block = &op->blocks[index];
    bool is_new = block->fetched || block->from_buffer, admits;
    bool is_sound =
        block->have == client->engine->whole_block && op->purge_count == client->purge_count;
    if (is_sound && ram_serves(client))
        admits = ram_note_read(op, index) && client->plan.io_policy.admission != ADMISSION_NEVER;
    else
        admits = is_new && has_earned_ssd(op, index);
    if (!is_new)
        return admits;
    if (admits || ram_has(client, op->first + index))
        read_buffer_drop(client, op->first + index, 1);
    else if (is_sound)
        read_buffer_put(client, op->first + index, op->data + index * client->engine->block_bytes,
                        true);
    return admits;
}
