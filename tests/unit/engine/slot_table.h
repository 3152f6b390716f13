/* A table of slots with no engine around it, and the seeds that the tests of the map run with. */
#pragma once

#include "common/random.h"
#include "engine/map/pool.h"
#include "unit.h"

#define SEEDS 40U
#define DATA_OFFSET MIB

struct test_cache {
    struct store_info info;
    struct device device; /* stands for every member, and is never called */
    unsigned commits_wanted;
};

static inline void count_commit_wanted(void *context)
{
    struct test_cache *cache = context;
    cache->commits_wanted++;
}

static inline void set_member(struct test_cache *cache, unsigned member, uint32_t slots)
{
    cache->info.members[member] = (struct member){
        .device = &cache->device, .geometry = {.data_offset = DATA_OFFSET, .slots = slots}};
}

/* The table is still in recovery afterwards. */
static inline void open_slots(struct slot_table *table, struct test_cache *cache, unsigned members,
                              uint32_t slots_each, uint32_t block_bytes)
{
    *cache = (struct test_cache){.info.block_bytes = block_bytes};
    for (unsigned i = 0; i < members; i++)
        set_member(cache, i, slots_each);
    slots_init(table, &cache->info, count_commit_wanted, cache);
}

/* The size of a block decides that of a slot, so the seeds go through all five. */
static inline uint32_t block_bytes_for(uint64_t seed)
{
    return BLOCK_BYTES_MIN << seed % 5;
}
