#include "control/plan_input.h"

void plan_input_take_cache(struct plan_input *input, const struct engine *engine,
                           const struct engine_settings *settings, uint64_t now_ns)
{
    struct engine_status status;
    engine_status(engine, &status);
    input->capacity_bytes = status.capacity_bytes;
    input->block_bytes = status.block_bytes;
    input->ram_bytes = status.ram_bytes;
    input->ram_is_exclusive = settings->ram_is_exclusive;
    input->write_budget_bytes = status.write_budget_bytes;
    input->saved_budget_bytes = status.saved_budget_bytes;
    input->dirty_age_ns = settings->dirty_age_ns;
    input->dirty_percent = settings->dirty_percent;
    input->now_ns = now_ns;
}

void plan_input_take_client(const struct plan_input *input, struct planned_client *planned,
                            const struct client *client)
{
    struct client_status status;
    client_status(client, &status);
    planned->id = client_id(client);
    planned->counters = status.counters;
    planned->disk_fit = status.disk_fit;
    planned->used_blocks = status.used_bytes / input->block_bytes;
    planned->dirty_blocks = status.dirty_bytes / input->block_bytes;
}
