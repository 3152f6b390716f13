/* When a large read writes its blocks again, and when it leaves them alone. */
#include "guest_io.h"

#define BLOCKS 64U

/* Each block holds its own number, and every `step`th was written again by itself. */
static struct rig *scattered(uint64_t slots, unsigned step)
{
    struct rig *rig =
        started((struct rig_shape){.slots = slots, .disk_bytes = BLOCKS * BLOCK}, WRITE_POLICY_WB);
    for (unsigned block = 0; block < BLOCKS; block++)
        assert_int_equal(put(rig, 0, block, (int)block), 0);
    for (unsigned left = BLOCKS / step; left--;)
        assert_int_equal(put(rig, 0, (uint64_t)left * step, (int)(left * step)), 0);
    assert_int_equal(flush(rig, 0), 0);
    return rig;
}

/* Gives the number of requests to the SSD. */
static uint64_t read_all(struct rig *rig)
{
    static uint8_t data[BLOCKS * BLOCK];
    uint64_t before = rig_status(rig, 0).counters.ssd_reads;
    assert_int_equal(
        rig_run(rig, 0,
                (struct request){.type = REQUEST_READ, .length = sizeof(data), .data = data}),
        0);
    for (size_t i = 0; i < sizeof(data); i++)
        assert_int_equal(data[i], i / BLOCK);
    uint64_t reads = rig_status(rig, 0).counters.ssd_reads - before;
    rig_pass_time(rig, 20 * NS_PER_MS);
    return reads;
}

TEST(scattered_dirty_blocks_are_read_in_one_request_the_second_time_and_outlive_the_power)
{
    struct rig *rig = scattered(1024, 1);
    assert_int_equal(read_all(rig), BLOCKS);
    assert_int_equal(read_all(rig), 1);
    assert_int_equal(rig_status(rig, 0).counters.defragmented_reads, 1);
    rig = crashed(rig, CRASH_POWER);
    assert_int_equal(rig_start(rig), 0);
    read_all(rig);
    rig_free(rig);
}

static void assert_left_alone(struct rig *rig)
{
    struct client_counters before = rig_status(rig, 0).counters;
    assert_true(read_all(rig) > 1);
    assert_int_equal(rig_status(rig, 0).counters.defragmented_reads, 0);
    assert_int_equal(rig_status(rig, 0).counters.evicted_blocks, before.evicted_blocks);
    rig_free(rig);
}

TEST(a_few_displaced_blocks_are_left_alone)
{
    assert_left_alone(scattered(1024, 8));
}

TEST(nothing_is_evicted_to_defragment)
{
    assert_left_alone(scattered(BLOCKS + BLOCKS / 2, 2));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(
            scattered_dirty_blocks_are_read_in_one_request_the_second_time_and_outlive_the_power),
        cmocka_unit_test(a_few_displaced_blocks_are_left_alone),
        cmocka_unit_test(nothing_is_evicted_to_defragment),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
