/* Reading ahead, on a disk that serves one request at a time in simulated time. */
#include <errno.h>

#include "guest_io.h"

#define AHEAD_BLOCKS 32U
#define KIB_NS (10 * NS_PER_US)
#define AHEAD_NS (AHEAD_BLOCKS * BLOCK / KIB * KIB_NS)

static struct sim_channels channels;

static struct rig *reading_ahead(uint32_t ahead_blocks, uint32_t around_blocks)
{
    struct rig *rig =
        started((struct rig_shape){.slots = 1024, .disk_bytes = 8 * MIB}, WRITE_POLICY_RO);
    struct client_plan plan = rig_plan(WRITE_POLICY_RO);
    plan.io_policy.readahead_bytes = ahead_blocks * BLOCK;
    plan.io_policy.around_bytes = around_blocks * BLOCK;
    client_set_plan(rig->clients[0], &plan);
    channels = (struct sim_channels){.count = 1};
    rig->disks[0]->channels = &channels;
    rig->disks[0]->latency_ns = NS_PER_US;
    rig->disks[0]->kib_ns = KIB_NS;
    /* The attach has a flush and a record of its own to finish. */
    rig_pass_time(rig, 5 * NS_PER_MS);
    return rig;
}

/* It returns with the answer, while the read-ahead is still running. */
static uint64_t time_to_answer(struct rig *rig, uint64_t block)
{
    uint8_t data[BLOCK];
    uint64_t started_ns = rig->sim.now_ns;
    struct request read = {
        .type = REQUEST_READ, .offset = block * BLOCK, .length = BLOCK, .data = data};
    assert_int_equal(rig_run(rig, 0, read), 0);
    return rig->sim.now_ns - started_ns;
}

static bool hits(struct rig *rig, uint64_t block)
{
    uint64_t before = rig_status(rig, 0).counters.read_hit_blocks;
    assert_int_equal(get(rig, 0, block), 0);
    return rig_status(rig, 0).counters.read_hit_blocks > before;
}

TEST(a_miss_is_answered_before_its_read_ahead_which_waits_in_ram)
{
    struct rig *rig = reading_ahead(AHEAD_BLOCKS, 0);
    assert_in_range(time_to_answer(rig, 3), 0, AHEAD_NS / 8);
    /* This one waits for the read-ahead, instead of asking the disk again. */
    assert_true(hits(rig, 9));
    assert_int_equal(rig->disks[0]->reads, 2);
    assert_int_equal(rig_status(rig, 0).used_bytes, 2 * BLOCK);
    rig_free(rig);
}

TEST(what_is_read_ahead_never_outlives_a_write)
{
    struct rig *rig = reading_ahead(AHEAD_BLOCKS, 0);
    time_to_answer(rig, 3);
    assert_int_equal(put(rig, 0, 12, 7), 0);
    assert_int_equal(get(rig, 0, 12), 7);
    assert_int_equal(put(rig, 0, 20, 8), 0);
    assert_int_equal(get(rig, 0, 20), 8);
    rig_free(rig);
}

TEST(a_read_ahead_that_fails_fails_no_request)
{
    struct rig *rig = reading_ahead(AHEAD_BLOCKS, 0);
    time_to_answer(rig, 3);
    rig->disks[0]->faults.read_error = -EIO;
    rig_pass_time(rig, 2 * AHEAD_NS);
    rig->disks[0]->faults.read_error = 0;
    assert_int_equal(rig_status(rig, 0).counters.backing_errors, 1);
    assert_false(hits(rig, 9));
    assert_int_equal(rig_status(rig, 0).counters.failed_requests, 0);
    rig_free(rig);
}

TEST(what_could_not_be_read_ahead_is_not_tried_again_at_every_miss)
{
    struct rig *rig = reading_ahead(AHEAD_BLOCKS, 0);
    time_to_answer(rig, 3);
    rig->disks[0]->faults.read_error = -EIO;
    rig_pass_time(rig, 2 * AHEAD_NS);
    rig->disks[0]->faults.read_error = 0;
    for (uint64_t block = 4; block < 4 + AHEAD_BLOCKS - 1; block++)
        assert_int_equal(get(rig, 0, block), 0);
    assert_int_equal(rig_status(rig, 0).counters.around_blocks, 0);
    /* Beyond that range it goes on. */
    assert_false(hits(rig, 3 + AHEAD_BLOCKS));
    assert_true(hits(rig, 4 + AHEAD_BLOCKS));
    rig_free(rig);
}

TEST(a_disk_is_detached_only_after_its_read_ahead)
{
    struct rig *rig = reading_ahead(AHEAD_BLOCKS, 0);
    /* The flush of the detach then does not queue behind it. */
    channels.count = 2;
    time_to_answer(rig, 3);
    assert_int_equal(rig_detach(rig, 0), 0);
    assert_int_equal(rig_status(rig, 0).counters.around_blocks, AHEAD_BLOCKS);
    rig_free(rig);
}

TEST(an_engine_can_be_freed_after_a_read_ahead_has_ended_in_its_close)
{
    struct rig *rig = reading_ahead(AHEAD_BLOCKS, 0);
    time_to_answer(rig, 3);
    assert_int_equal(engine_close(rig->engine, &rig->error), 0);
    while (!list_is_empty(&rig->disks[0]->in_flight))
        rig->sim.loop.turn(&rig->sim.loop);
    engine_free(rig->engine);
    rig->engine = NULL;
    rig_free(rig);
}

TEST(a_long_stream_misses_no_more)
{
    struct rig *rig = reading_ahead(0, AHEAD_BLOCKS);
    for (uint64_t block = 0; block < UINT64_C(3) * AHEAD_BLOCKS; block++)
        get(rig, 0, block);
    for (uint64_t block = UINT64_C(3) * AHEAD_BLOCKS; block < 900; block++)
        assert_true(hits(rig, block));
    rig_free(rig);
}

TEST(only_reads_near_each_other_are_read_around)
{
    struct rig *rig = reading_ahead(0, AHEAD_BLOCKS);
    assert_false(hits(rig, 1500));
    assert_false(hits(rig, 500));
    assert_int_equal(rig->disks[0]->reads, 2);
    assert_false(hits(rig, 490));
    assert_true(hits(rig, 495));
    assert_false(hits(rig, 480));
    assert_true(hits(rig, 460));
    rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_miss_is_answered_before_its_read_ahead_which_waits_in_ram),
        cmocka_unit_test(what_is_read_ahead_never_outlives_a_write),
        cmocka_unit_test(a_read_ahead_that_fails_fails_no_request),
        cmocka_unit_test(what_could_not_be_read_ahead_is_not_tried_again_at_every_miss),
        cmocka_unit_test(a_disk_is_detached_only_after_its_read_ahead),
        cmocka_unit_test(an_engine_can_be_freed_after_a_read_ahead_has_ended_in_its_close),
        cmocka_unit_test(a_long_stream_misses_no_more),
        cmocka_unit_test(only_reads_near_each_other_are_read_around),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
