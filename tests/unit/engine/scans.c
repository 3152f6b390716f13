/* What a scan may take from the cache, and what it must still be given. */
#include "common/seen.h"
#include "guest_io.h"

#define SLOTS UINT64_C(2048)
#define READ_BLOCKS 64U
#define DISK_BLOCKS 32768U
#define HOT_BLOCKS (SLOTS * 6 / 10)

static struct rig *guarded(unsigned clients)
{
    struct rig *rig = started(
        (struct rig_shape){.clients = clients, .slots = SLOTS, .disk_bytes = DISK_BLOCKS * BLOCK},
        WRITE_POLICY_WB);
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    plan.io_policy.flood_bytes = SLOTS / 4 * BLOCK;
    client_set_plan(rig->clients[0], &plan);
    return rig;
}

static void read_large(struct rig *rig, unsigned client, uint64_t block)
{
    static uint8_t data[READ_BLOCKS * BLOCK];
    struct request read = {
        .type = REQUEST_READ, .offset = block * BLOCK, .length = sizeof(data), .data = data};
    assert_int_equal(rig_run(rig, client, read), 0);
    rig_pass_time(rig, 5 * NS_PER_MS);
}

/* Gives the hits of one pass over every other block. */
static uint64_t read_hot(struct rig *rig, uint64_t count)
{
    uint64_t before = rig_status(rig, 0).counters.read_hit_blocks;
    for (uint64_t i = 0; i < count; i++)
        get(rig, 0, 2 * i);
    return rig_status(rig, 0).counters.read_hit_blocks - before;
}

TEST(a_scan_of_many_short_streams_leaves_the_hot_blocks)
{
    struct rig *rig = guarded(1);
    read_hot(rig, HOT_BLOCKS);
    read_hot(rig, HOT_BLOCKS);
    for (uint64_t i = 0; i < 400; i++)
        read_large(rig, 0, 4096 + i * 7 % 400 * READ_BLOCKS);
    assert_int_equal(read_hot(rig, HOT_BLOCKS), HOT_BLOCKS);
    rig_free(rig);
}

TEST(a_scan_that_costs_no_hot_block_is_cached)
{
    struct rig *rig = guarded(1);
    read_hot(rig, SLOTS);
    for (unsigned pass = 0; pass < 2; pass++)
        for (uint64_t block = 0; block < SLOTS / 4 * 3; block += READ_BLOCKS)
            read_large(rig, 0, 8192 + block);
    assert_int_equal(rig_status(rig, 0).counters.read_hit_blocks, SLOTS / 4 * 3);
    rig_free(rig);
}

TEST(old_blocks_under_s3fifo_do_not_cost_their_client_its_share)
{
    struct rig *rig = guarded(2);
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    plan.eviction = EVICTION_S3FIFO;
    client_set_plan(rig->clients[0], &plan);
    for (unsigned pass = 0; pass < 3; pass++)
        read_hot(rig, SLOTS / 16);
    for (uint64_t block = 4096; block < 16384; block += READ_BLOCKS) {
        read_large(rig, 0, block);
        read_large(rig, 1, block);
    }
    assert_in_range(rig_status(rig, 0).used_bytes / BLOCK, SLOTS * 4 / 10, SLOTS * 6 / 10);
    rig_free(rig);
}

TEST(neighbours_are_not_mistaken_for_seen_together)
{
    struct seen seen = {0};
    seen_fit(&seen, 4096);
    for (uint64_t number = 0; number < 8192; number++)
        seen_add(&seen, number);
    for (uint64_t first = 8192; first < 100000; first += 16) {
        unsigned known = 0;
        for (uint64_t number = first; number < first + 16; number++)
            known += seen_has(&seen, number);
        assert_in_range(known, 0, 5);
    }
    seen_fit(&seen, 0);
}

TEST(the_memory_of_first_uses_grows_with_its_room)
{
    struct seen seen = {0};
    unsigned known = 0;
    seen_fit(&seen, 4096);
    seen_fit(&seen, 8000);
    for (uint64_t number = 0; number < 8000; number++)
        seen_add(&seen, number);
    for (uint64_t number = 0; number < 8000; number++)
        known += seen_has(&seen, number);
    assert_in_range(known, 6000, 8000);
    seen_fit(&seen, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_scan_of_many_short_streams_leaves_the_hot_blocks),
        cmocka_unit_test(a_scan_that_costs_no_hot_block_is_cached),
        cmocka_unit_test(old_blocks_under_s3fifo_do_not_cost_their_client_its_share),
        cmocka_unit_test(neighbours_are_not_mistaken_for_seen_together),
        cmocka_unit_test(the_memory_of_first_uses_grows_with_its_room),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
