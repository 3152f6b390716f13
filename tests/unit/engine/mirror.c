/* What a mirror does beside keeping data, which the crash sweep checks. */
#include <Judy.h>
#include <errno.h>

#include "engine/core/client.h"
#include "guest_io.h"

static const struct sim_faults failing_sync = {.flush_error = -EIO, .flush_error_drops = true};

static struct engine_status cache_status(const struct rig *rig)
{
    struct engine_status status;
    engine_status(rig->engine, &status);
    return status;
}

static void set_mirror(struct rig *rig, bool is_mirrored)
{
    rig->params.settings.is_mirrored = is_mirrored;
    engine_configure(rig->engine, &rig->params.settings);
}

static struct rig *mirrored(struct rig_shape shape)
{
    shape.caches = shape.caches ?: 2;
    shape.has_rescue = true;
    struct rig *rig = started(shape, WRITE_POLICY_WB);
    set_mirror(rig, true);
    return rig;
}

static uint64_t taken_slots(const struct rig *rig)
{
    return rig->engine->map.slots.capacity - slots_free(&rig->engine->map.slots);
}

TEST(a_failed_sync_fails_a_flush_only_if_it_may_have_taken_both_copies)
{
    for (unsigned failing = 1; failing <= 2; failing++) {
        struct rig *rig = mirrored((struct rig_shape){0});
        put_all(rig, 0, 10, 1);
        for (unsigned i = 0; i < failing; i++)
            rig->caches[i]->faults = failing_sync;
        assert_int_equal(flush(rig, 0), failing == 1 ? 0 : -EIO);
        assert_int_equal(cache_status(rig).mirror, MIRROR_DEGRADED);
        assert_int_equal(get(rig, 0, 3), failing == 1 ? 1 : -EIO);
        rig_free(rig);
    }
}

TEST(a_failed_sync_is_reported_for_a_write_from_before_the_mirror)
{
    struct rig *rig = started((struct rig_shape){.caches = 2}, WRITE_POLICY_WB);
    assert_int_equal(put(rig, 0, 0, 1), 0);
    sim_disk_set_hung(rig->disks[0], true);
    set_mirror(rig, true);
    assert_int_equal(cache_status(rig).mirror, MIRROR_CATCHING_UP);
    rig->caches[cache_status(rig).devices[0].used_bytes ? 0 : 1]->faults = failing_sync;
    assert_int_equal(flush(rig, 0), -EIO);
    rig_free(rig);
}

TEST(two_of_three_devices_go_on_as_a_mirror)
{
    for (unsigned failing = 0; failing < 3; failing++) {
        struct rig *rig = mirrored((struct rig_shape){.caches = 3});
        rig->caches[failing]->faults = failing_sync;
        put_all(rig, 0, 30, 1);
        assert_int_equal(flush(rig, 0), 0);
        rig_pass_time(rig, NS_PER_S);
        put_all(rig, 0, 30, 2);
        assert_int_equal(cache_status(rig).devices[failing].state, CACHE_DEVICE_FAILED);
        assert_int_equal(cache_status(rig).mirror, MIRROR_WHOLE);
        assert_int_equal(cache_status(rig).dirty_bytes, 30 * BLOCK);
        rig_free(rig);
    }
}

TEST(a_copy_is_freed_with_its_cleaning_whether_or_not_the_mirror_is_still_on)
{
    for (int stays_on = 0; stays_on <= 1; stays_on++) {
        struct rig *rig = mirrored((struct rig_shape){0});
        put_all(rig, 0, 20, 1);
        set_mirror(rig, stays_on);
        assert_int_equal(taken_slots(rig), 40);
        assert_int_equal(rig_call(rig, 0, client_drain), 0);
        assert_int_equal(taken_slots(rig), 20);
        assert_int_equal(put(rig, 0, 20, 1), 0);
        assert_int_equal(taken_slots(rig), 21 + stays_on);
        rig_free(rig);
    }
}

TEST(dirty_blocks_and_their_copies_keep_within_the_dirty_limit_together)
{
    struct rig *rig = mirrored((struct rig_shape){0});
    uint64_t most = 0, capacity = rig->engine->map.slots.capacity;
    for (uint64_t block = 0; block < 1000; block++) {
        assert_int_equal(put(rig, 0, block, 1), 0);
        most = max_u64(most, rig->engine->map.dirty);
        assert_int_equal(rig->clients[0]->map.copies, rig->engine->map.dirty);
    }
    assert_in_range(2 * most, capacity * 50 / 100, capacity * 60 / 100);
    assert_int_equal(rig_status(rig, 0).counters.bypassed_blocks, 0);
    rig_free(rig);
}

TEST(the_copies_take_little_more_than_a_byte_of_ram_for_a_slot)
{
    struct rig *rig =
        mirrored((struct rig_shape){.slots = 4096, .disk_bytes = 8 * MIB, .journal_bytes = MIB});
    put_all(rig, 0, 2048, 1);
    assert_int_equal(rig->clients[0]->map.copies, 2048);
    assert_in_range(JudyLMemUsed(rig->engine->map.copies.groups), 1, taken_slots(rig) * 3 / 2);
    rig_free(rig);
}

TEST(a_new_mirror_is_not_whole_while_a_crash_could_bring_a_single_copy_back)
{
    struct rig *rig = started((struct rig_shape){.caches = 2}, WRITE_POLICY_WB);
    struct engine_status status;
    assert_int_equal(put(rig, 0, 0, 1), 0);
    sim_disk_set_hung(rig->disks[0], true);
    rig->params.settings.is_mirrored = true;
    engine_configure(rig->engine, &rig->params.settings);
    assert_int_equal(put(rig, 0, 0, 2), 0);
    engine_status(rig->engine, &status);
    assert_int_equal(status.mirror, MIRROR_CATCHING_UP);
    assert_int_equal(flush(rig, 0), 0);
    engine_status(rig->engine, &status);
    assert_int_equal(status.mirror, MIRROR_WHOLE);
    rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_new_mirror_is_not_whole_while_a_crash_could_bring_a_single_copy_back),
        cmocka_unit_test(a_failed_sync_fails_a_flush_only_if_it_may_have_taken_both_copies),
        cmocka_unit_test(a_failed_sync_is_reported_for_a_write_from_before_the_mirror),
        cmocka_unit_test(two_of_three_devices_go_on_as_a_mirror),
        cmocka_unit_test(a_copy_is_freed_with_its_cleaning_whether_or_not_the_mirror_is_still_on),
        cmocka_unit_test(dirty_blocks_and_their_copies_keep_within_the_dirty_limit_together),
        cmocka_unit_test(the_copies_take_little_more_than_a_byte_of_ram_for_a_slot),
    };
    log_set_level(LOG_LEVEL_SILENT);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
