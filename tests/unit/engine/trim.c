/* The trimming of free slots. A simulated disk shows a trimmed range as zeroes. */
#include "engine/core/client.h"
#include "guest_io.h"

#define SLOTS UINT64_C(256)
#define UNIT_SLOTS UINT64_C(8)
#define DATA_OFFSET (JOURNAL_OFFSET + RIG_JOURNAL_BYTES)

/* Its slots hold leftovers, and it is not started yet. */
static struct rig *used_ssd(void)
{
    struct rig *rig = rig_new((struct rig_shape){.slots = SLOTS});
    assert_int_equal(store_erase(&rig->caches[0]->device, &rig->error), 0);
    memset(rig->caches[0]->current + DATA_OFFSET, 0xee, SLOTS * BLOCK);
    rig->params.trim_bytes = UNIT_SLOTS * BLOCK;
    return rig;
}

static uint64_t live_slots(const struct rig *rig)
{
    uint64_t count = 0;
    for (uint64_t place = 0; place < SLOTS; place++)
        count += rig->caches[0]->current[DATA_OFFSET + place * BLOCK] != 0;
    return count;
}

static void start_writing_back(struct rig *rig)
{
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    assert_int_equal(rig_start(rig), 0);
    client_set_plan(rig->clients[0], &plan);
}

static void trim_blocks(struct rig *rig, uint64_t count)
{
    struct request request = {.type = REQUEST_TRIM, .length = (uint32_t)(count * BLOCK)};
    assert_int_equal(rig_run(rig, 0, request), 0);
}

TEST(a_format_trims_every_slot_and_counts_no_write_for_it)
{
    struct rig *rig = used_ssd();
    struct engine_status status;
    assert_int_equal(rig_open(rig), 0);
    assert_int_equal(live_slots(rig), 0);
    engine_status(rig->engine, &status);
    assert_true(status.ssd_write_bytes <= rig->caches[0]->written_bytes);
    rig_free(rig);
}

TEST(freed_slots_are_trimmed_only_after_their_commit_and_only_if_many)
{
    struct rig *rig = used_ssd();
    start_writing_back(rig);
    put_all(rig, 0, 128, 7);
    trim_blocks(rig, UNIT_SLOTS);
    rig_pass_time(rig, 20 * NS_PER_S);
    assert_int_equal(live_slots(rig), 128);

    rig->caches[0]->latency_ns = 100 * NS_PER_MS;
    trim_blocks(rig, 64 + UNIT_SLOTS / 2);
    while (slots_await_commit(&rig->engine->map.slots)) {
        assert_int_equal(live_slots(rig), 128);
        rig->sim.loop.turn(&rig->sim.loop);
    }
    rig_pass_time(rig, 200 * NS_PER_S);
    assert_int_equal(live_slots(rig), 64);
    for (uint64_t block = 64 + UNIT_SLOTS / 2; block < 128; block++)
        assert_int_equal(get(rig, 0, block), 7);
    rig_free(rig);
}

TEST(a_device_that_cannot_trim_is_asked_once_and_has_no_error)
{
    struct rig *rig = used_ssd();
    rig->caches[0]->faults.no_trim = true;
    start_writing_back(rig);
    put_all(rig, 0, 128, 7);
    trim_blocks(rig, 128);
    assert_int_equal(flush(rig, 0), 0);
    for (uint64_t end_ns = rig->sim.now_ns + 3 * NS_PER_S; rig->sim.now_ns < end_ns;) {
        rig_pass_time(rig, NS_PER_US * 20);
        assert_false(sim_disk_is_trimming(rig->caches[0]));
    }
    assert_int_equal(rig->engine->info->members[0].errors, 0);
    rig_free(rig);
}

TEST(a_slow_device_is_served_and_stopped_before_it_is_all_trimmed)
{
    struct rig *rig = used_ssd();
    rig->caches[0]->latency_ns = 100 * NS_PER_MS;
    start_writing_back(rig);
    assert_int_equal(put(rig, 0, 0, 7), 0);
    assert_int_equal(rig_stop(rig), 0);
    assert_true(live_slots(rig) > 1 && !sim_disk_is_trimming(rig->caches[0]));
    start_writing_back(rig);
    rig_pass_time(rig, 200 * NS_PER_S);
    assert_int_equal(live_slots(rig), 1);
    assert_int_equal(get(rig, 0, 0), 7);
    rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_format_trims_every_slot_and_counts_no_write_for_it),
        cmocka_unit_test(freed_slots_are_trimmed_only_after_their_commit_and_only_if_many),
        cmocka_unit_test(a_device_that_cannot_trim_is_asked_once_and_has_no_error),
        cmocka_unit_test(a_slow_device_is_served_and_stopped_before_it_is_all_trimmed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
