#include "control/round.h"

void round_take_cache(struct round *round, const struct engine *engine,
                      const struct engine_settings *settings, uint64_t now_ns)
{
    struct engine_status status;
    engine_status(engine, &status);
    round->capacity_bytes = status.capacity_bytes;
    round->block_bytes = status.block_bytes;
    round->ram_bytes = status.ram_bytes;
    round->write_budget_bytes = status.write_budget_bytes;
    round->saved_budget_bytes = status.saved_budget_bytes;
    round->dirty_age_ns = settings->dirty_age_ns;
    round->dirty_percent = settings->dirty_percent;
    round->now_ns = now_ns;
}

void round_take_client(const struct round *round, struct planned_client *planned,
                       const struct client *client)
{
    struct client_status status;
    client_status(client, &status);
    planned->id = client_id(client);
    planned->counters = status.counters;
    planned->disk_fit = status.disk_fit;
    planned->used_blocks = status.used_bytes / round->block_bytes;
}
