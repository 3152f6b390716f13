/* Any plan that a partitioner might hand to a client of the rig. */
#pragma once

#include "common/random.h"
#include "rig.h"

static inline void set_random_io_policy(struct io_policy *io_policy, uint64_t *random)
{
    io_policy->admission = random_below(random, ADMISSION_COUNT);
    io_policy->bypass_bytes = random_below(random, 3) * 8 * KIB;
    io_policy->bypass_is_gentle = random_below(random, 4) == 0;
    io_policy->around_bytes = random_below(random, 4) * 32 * KIB;
    io_policy->readahead_bytes = random_below(random, 2) * 32 * KIB;
    io_policy->flood_bytes = random_below(random, 2) * 16 * KIB;
    io_policy->bridge_bytes = random_below(random, 3) * 64 * KIB;
    io_policy->keeps_dirty_room = random_below(random, 2);
    io_policy->filters_writes = random_below(random, 4) == 0;
}

static inline void set_random_plan(struct rig *rig, unsigned client)
{
    static const uint64_t bins[] = {0, 2, 3};
    uint64_t *random = &rig->random, capacity = rig->shape.slots * rig->shape.caches;
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    if (random_below(random, 2))
        plan.write_policy = WRITE_POLICY_WB + random_below(random, WRITE_POLICY_COUNT - 1);
    plan.eviction = EVICTION_LRU + random_below(random, EVICTION_COUNT - 1);
    plan.quota_blocks = random_below(random, capacity / rig->shape.clients + 1);
    if (random_below(random, 2))
        plan.limit_blocks = plan.quota_blocks + random_below(random, capacity / 2);
    plan.by_bins = random_below(random, 8) == 0;
    plan.bins = bins + random_below(random, 2);
    plan.bin_count = random_below(random, 3);
    plan.ram_blocks = random_below(random, 2) ? random_below(random, capacity) : 0;
    plan.latency_target_ns = random_below(random, 2) ? random_below(random, 2 * NS_PER_MS) : 0;
    if (random_below(random, 3))
        set_random_io_policy(&plan.io_policy, random);
    rig->params.settings.write_budget.bytes = random_below(random, 8) ? 0 : TIB;
    plan.weight = 1 + (double)random_below(random, 4);
    rig->params.settings.placement = random_below(random, PLACEMENT_KINDS);
    rig->params.settings.ram_bytes = capacity * rig->shape.block_bytes;
    rig->params.settings.ram_is_exclusive = random_below(random, 2);
    engine_configure(rig->engine, &rig->params.settings);
    client_set_plan(rig->clients[client], &plan);
}
