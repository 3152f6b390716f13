/* A gentle write-around, on devices that take simulated time. */
#include "guest_io.h"

#define WRITES 400U
#define SLOW_KIB_NS (10 * NS_PER_US)
#define FAST_KIB_NS NS_PER_US

struct bench {
    struct rig *rig;
    struct sim_channels ssd, disk;
    struct request request;
};

static void slow_down(struct sim_disk *disk, struct sim_channels *channels, uint64_t kib_ns)
{
    *channels = (struct sim_channels){.count = 1};
    disk->channels = channels;
    disk->latency_ns = NS_PER_US;
    disk->kib_ns = kib_ns;
}

static void set_up(struct bench *bench, uint64_t ssd_kib_ns, uint64_t disk_kib_ns, uint32_t length)
{
    static uint8_t data[MIB];
    bench->rig = started(
        (struct rig_shape){.slots = 32768, .disk_bytes = 128 * MIB, .journal_bytes = 8 * MIB},
        WRITE_POLICY_WB);
    slow_down(bench->rig->caches[0], &bench->ssd, ssd_kib_ns);
    slow_down(bench->rig->disks[0], &bench->disk, disk_kib_ns);
    /* A miss shows the disk's speed. */
    bench->request =
        (struct request){.type = REQUEST_READ, .offset = 120 * MIB, .length = length, .data = data};
    assert_int_equal(rig_run(bench->rig, 0, bench->request), 0);
    bench->request.type = REQUEST_WRITE;
    bench->request.offset = 0;
}

static void allow_going_around(struct bench *bench)
{
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    plan.io_policy = (struct io_policy){.bypass_bytes = 4 * MIB, .bypass_is_gentle = true};
    client_set_plan(bench->rig->clients[0], &plan);
}

static void write_on(struct bench *bench, unsigned count)
{
    for (; count > 0; count--, bench->request.offset += bench->request.length)
        assert_int_equal(rig_run(bench->rig, 0, bench->request), 0);
}

/* Gives the share of all writes that went around the cache, in percent. */
static uint64_t finish(struct bench *bench)
{
    struct client_counters counters = rig_status(bench->rig, 0).counters;
    rig_free(bench->rig);
    return 100 * counters.bypassed_blocks / counters.write_blocks;
}

static uint64_t share_around(uint64_t ssd_kib_ns, uint64_t disk_kib_ns, bool flushes,
                             unsigned first_gentle)
{
    struct bench bench;
    set_up(&bench, ssd_kib_ns, disk_kib_ns, 64 * KIB);
    if (flushes)
        assert_int_equal(flush(bench.rig, 0), 0);
    write_on(&bench, first_gentle);
    allow_going_around(&bench);
    write_on(&bench, WRITES - first_gentle);
    return finish(&bench);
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

TEST(a_stream_stays_around_although_both_devices_answer_in_bursts)
{
    struct bench bench;
    set_up(&bench, SLOW_KIB_NS, FAST_KIB_NS, 64 * KIB);
    allow_going_around(&bench);
    for (unsigned i = 0; i < 4 * WRITES; i++) {
        bench.rig->caches[0]->kib_ns = (i % 4 ? 2 : 34) * FAST_KIB_NS;
        bench.rig->disks[0]->kib_ns = (i % 4 ? 1 : 21) * FAST_KIB_NS;
        write_on(&bench, 1);
    }
    assert_in_range(finish(&bench), 75, 100);
}

TEST(a_new_stream_is_not_judged_by_the_pace_of_the_last)
{
    struct bench bench;
    set_up(&bench, 3 * SLOW_KIB_NS, SLOW_KIB_NS, 256 * KIB);
    allow_going_around(&bench);
    write_on(&bench, 400);
    uint64_t bypassed = rig_status(bench.rig, 0).counters.bypassed_blocks;
    assert_true(bypassed > 0);
    bench.rig->caches[0]->kib_ns = FAST_KIB_NS;
    bench.request.offset += 4 * MIB;
    write_on(&bench, 40);
    assert_int_equal(rig_status(bench.rig, 0).counters.bypassed_blocks, bypassed);
    rig_free(bench.rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_stream_goes_around_to_a_disk_that_is_as_fast),
        cmocka_unit_test(a_stream_stays_in_an_ssd_that_is_faster),
        cmocka_unit_test(a_plan_that_comes_in_the_middle_of_a_stream_does_not_skip_that_comparison),
        cmocka_unit_test(a_guest_that_flushes_never_goes_around),
        cmocka_unit_test(a_stream_stays_around_although_both_devices_answer_in_bursts),
        cmocka_unit_test(a_new_stream_is_not_judged_by_the_pace_of_the_last),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
