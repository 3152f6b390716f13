/* A gentle write-around, on devices that take simulated time. */
#include "guest_io.h"

#define WRITE_BYTES (64 * KIB)
#define WRITES 400U
#define SLOW_KIB_NS (10 * NS_PER_US)
#define FAST_KIB_NS NS_PER_US

static void slow_down(struct sim_disk *disk, struct sim_channels *channels, uint64_t kib_ns)
{
    *channels = (struct sim_channels){.count = 1};
    disk->channels = channels;
    disk->latency_ns = NS_PER_US;
    disk->kib_ns = kib_ns;
}

/* The share of a stream that goes around the cache, in percent. */
static uint64_t share_around(uint64_t ssd_kib_ns, uint64_t disk_kib_ns, bool flushes,
                             unsigned first_gentle)
{
    static uint8_t data[WRITE_BYTES];
    struct sim_channels ssd, disk;
    struct rig *rig = started(
        (struct rig_shape){.slots = 16384, .disk_bytes = 64 * MIB, .journal_bytes = 4 * MIB},
        WRITE_POLICY_WB);
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    plan.io_policy = (struct io_policy){.bypass_bytes = MIB, .bypass_is_gentle = true};
    slow_down(rig->caches[0], &ssd, ssd_kib_ns);
    slow_down(rig->disks[0], &disk, disk_kib_ns);
    /* A miss shows the disk's speed. */
    struct request request = {
        .type = REQUEST_READ, .offset = 60 * MIB, .length = WRITE_BYTES, .data = data};
    assert_int_equal(rig_run(rig, 0, request), 0);
    if (flushes)
        assert_int_equal(flush(rig, 0), 0);
    request.type = REQUEST_WRITE;
    for (unsigned i = 0; i < WRITES; i++) {
        if (i == first_gentle)
            client_set_plan(rig->clients[0], &plan);
        request.offset = (uint64_t)i * WRITE_BYTES;
        assert_int_equal(rig_run(rig, 0, request), 0);
    }
    struct client_counters counters = rig_status(rig, 0).counters;
    rig_free(rig);
    return 100 * counters.bypassed_blocks / counters.write_blocks;
}

TEST(a_stream_goes_around_to_a_disk_that_is_as_fast)
{
    assert_in_range(share_around(SLOW_KIB_NS, FAST_KIB_NS, false, 0), 30, 100);
}

TEST(a_stream_stays_in_an_ssd_that_is_faster)
{
    assert_int_equal(share_around(FAST_KIB_NS, SLOW_KIB_NS, false, 0), 0);
}

TEST(a_plan_that_comes_in_the_middle_of_a_stream_does_not_skip_that_comparison)
{
    assert_int_equal(share_around(FAST_KIB_NS, SLOW_KIB_NS, false, WRITES / 2), 0);
}

TEST(a_guest_that_flushes_never_goes_around)
{
    assert_int_equal(share_around(SLOW_KIB_NS, FAST_KIB_NS, true, 0), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_stream_goes_around_to_a_disk_that_is_as_fast),
        cmocka_unit_test(a_stream_stays_in_an_ssd_that_is_faster),
        cmocka_unit_test(a_plan_that_comes_in_the_middle_of_a_stream_does_not_skip_that_comparison),
        cmocka_unit_test(a_guest_that_flushes_never_goes_around),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
