/* Walks over a client's cached blocks. One that moves meanwhile may be seen twice, or never. */
#include "engine/ram/ram.h"

#define STEPS_PER_TURN 4096U
/* The cursor counts slots, and from here on the blocks in RAM. */
#define RAM_CURSOR (UINT64_C(1) << 32)

static bool walk_ram(const struct client *client, uint64_t *cursor, cached_visitor *visit,
                     void *context)
{
    uint32_t block_bytes = client->engine->block_bytes;
    uint64_t block = *cursor - RAM_CURSOR;
    for (unsigned step = 0; step < STEPS_PER_TURN; step++, block++) {
        if (!ram_next_block(client, &block))
            return false;
        visit(context, (struct byte_range){block * block_bytes, block_bytes}, 0);
    }
    *cursor = RAM_CURSOR + block;
    return true;
}

/* The lowest run that has used slots from there on. */
static const struct slot_run *run_from(const struct slot_table *table, uint64_t id)
{
    const struct slot_run *found = NULL;
    for (const struct slot_run *run = table->runs; run < table->runs + table->run_count; run++)
        if (max_u64(id, run->base) < run->base + slot_run_used(table, run) &&
            (!found || run->base < found->base))
            found = run;
    return found;
}

bool client_walk_cached(const struct client *client, uint64_t *cursor, cached_visitor *visit,
                        void *context)
{
    const struct engine *engine = client->engine;
    const struct slot_run *run = run_from(&engine->map.slots, *cursor);
    if (!run) {
        *cursor = max_u64(*cursor, RAM_CURSOR);
        return walk_ram(client, cursor, visit, context);
    }
    uint64_t first = max_u64(*cursor, run->base);
    *cursor = min_u64(first + STEPS_PER_TURN, run->base + slot_run_used(&engine->map.slots, run));
    for (uint64_t id = first; id < *cursor; id++) {
        const struct slot *slot = slot_of(&client->map, (slot_id)id);
        if (slot->mapped && slot->client == client->id)
            visit(context,
                  (struct byte_range){(uint64_t)slot->block * engine->block_bytes,
                                      engine->block_bytes},
                  (uint16_t)(engine->clock.now - slot->last_use));
    }
    return true;
}
