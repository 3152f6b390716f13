/* Cache devices that change their size in place. */
#include <errno.h>

#include "engine/core/client.h"
#include "guest_io.h"
#include "store/private.h"

#define SLOTS UINT64_C(256)

static struct geometry *geometry_of(const struct rig *rig)
{
    return &rig->engine->info->members[0].geometry;
}

static uint64_t bytes_for(const struct rig *rig, uint64_t slots)
{
    return geometry_of(rig)->data_offset + slots * BLOCK + index_bytes_for(slots, BLOCK);
}

static void begin_resize(struct rig *rig, uint64_t slots, struct outcome *outcome)
{
    struct sim_disk *ssd = rig->caches[0];
    if (bytes_for(rig, slots) > ssd->device.size_bytes)
        sim_disk_grow(ssd, bytes_for(rig, slots));
    engine_resize_device(rig->engine, &ssd->device, bytes_for(rig, slots), outcome_set, outcome);
}

static int resize(struct rig *rig, uint64_t slots)
{
    struct outcome outcome = {0};
    begin_resize(rig, slots, &outcome);
    if (rig_wait(rig, &outcome) == 0)
        sim_disk_cut(rig->caches[0], bytes_for(rig, slots));
    return outcome.result;
}

static uint64_t capacity(const struct rig *rig)
{
    struct engine_status status;
    engine_status(rig->engine, &status);
    return status.capacity_bytes / BLOCK;
}

static void assert_hits(struct rig *rig, uint64_t first, uint64_t end, int value)
{
    uint64_t misses = rig_status(rig, 0).counters.backing_reads;
    for (uint64_t block = first; block < end; block++)
        assert_int_equal(get(rig, 0, block), value);
    assert_int_equal(rig_status(rig, 0).counters.backing_reads, misses);
}

TEST(a_growth_keeps_every_block_and_its_new_slots_are_used)
{
    struct rig *rig = started((struct rig_shape){.slots = SLOTS}, WRITE_POLICY_WT);
    put_all(rig, 0, SLOTS, 7);
    assert_int_equal(resize(rig, 3 * SLOTS), 0);
    assert_int_equal(capacity(rig), 3 * SLOTS);
    for (uint64_t block = SLOTS; block < 3 * SLOTS; block++)
        assert_int_equal(put(rig, 0, block, 7), 0);
    assert_hits(rig, 0, 3 * SLOTS, 7);
    assert_int_equal(rig_stop(rig), 0);
    assert_int_equal(rig_start(rig), 0);
    rig_pass_time(rig, NS_PER_S);
    assert_hits(rig, 0, 3 * SLOTS, 7);
    rig_free(rig);
}

TEST(a_journal_moves_twice_and_its_earlier_place_becomes_slots)
{
    struct rig *rig = started((struct rig_shape){.slots = SLOTS}, WRITE_POLICY_WB);
    for (uint64_t round = 1; round <= 2; round++) {
        uint64_t journal_bytes = RIG_JOURNAL_BYTES << round, slots = 2 * round * SLOTS;
        rig->engine->store->params.journal_bytes = journal_bytes;
        uint64_t old_bytes = rig->caches[0]->device.size_bytes;
        assert_int_equal(resize(rig, slots + (round - 1) * 8), 0);
        assert_int_equal(geometry_of(rig)->journal_offset, old_bytes);
        assert_int_equal(capacity(rig), geometry_of(rig)->slots - journal_bytes / BLOCK);
        put_all(rig, 0, 1000, (int)round);
        rig_pass_time(rig, NS_PER_S);
    }
    assert_int_equal(rig->engine->map.slots.pools[0].fresh, geometry_of(rig)->slots);
    assert_int_equal(flush(rig, 0), 0);
    rig = crashed(rig, CRASH_POWER);
    assert_int_equal(rig_start(rig), 0);
    for (uint64_t block = 0; block < 1000; block++)
        assert_int_equal(get(rig, 0, block), 2);
    rig_free(rig);
}

/* The hot blocks were cached last, so they lie in the half that goes. */
TEST(a_shrink_loses_the_coldest_blocks_and_moves_the_rest)
{
    struct rig *rig = started((struct rig_shape){.slots = SLOTS}, WRITE_POLICY_WT);
    put_all(rig, 0, SLOTS, 7);
    assert_int_equal(resize(rig, SLOTS / 2), 0);
    assert_int_equal(capacity(rig), SLOTS / 2);
    assert_hits(rig, SLOTS / 2, SLOTS, 7);
    rig_free(rig);
}

static struct rig *dirty_at_the_end(void)
{
    struct rig *rig = started((struct rig_shape){.slots = SLOTS}, WRITE_POLICY_WB);
    put_all(rig, 0, SLOTS / 2, 1);
    assert_int_equal(rig_call(rig, 0, client_drain), 0);
    put_all(rig, 0, SLOTS / 4, 2);
    assert_int_equal(rig_status(rig, 0).dirty_bytes, SLOTS / 4 * BLOCK);
    return rig;
}

TEST(dirty_blocks_are_written_back_and_stay_cached)
{
    struct rig *rig = dirty_at_the_end();
    struct outcome outcome = {0};
    begin_resize(rig, SLOTS / 2, &outcome);
    assert_int_equal(rig_wait(rig, &outcome), 0);
    assert_hits(rig, 0, SLOTS / 4, 2);
    assert_hits(rig, SLOTS / 4, SLOTS / 2, 1);
    rig_free(rig);
}

TEST(a_shrink_that_cannot_write_back_leaves_the_device_as_it_was)
{
    for (int is_detached = 0; is_detached <= 1; is_detached++) {
        struct rig *rig = dirty_at_the_end();
        if (is_detached)
            assert_int_equal(rig_detach(rig, 0), 0);
        rig->disks[0]->faults.write_error = -EIO;
        assert_int_equal(resize(rig, 4), is_detached ? -ENOTCONN : -EIO);
        assert_int_equal(geometry_of(rig)->slots, SLOTS);
        rig_pass_time(rig, NS_PER_S);
        assert_int_equal(slots_free(&rig->engine->map.slots) + rig->clients[0]->map.used, SLOTS);
        if (is_detached)
            rig_attach(rig, 0, true);
        assert_hits(rig, 0, SLOTS / 4, 2);
        rig_free(rig);
    }
}

TEST(a_shrink_of_a_large_cache_does_bounded_work_in_each_turn)
{
    const uint64_t slots = 8192;
    struct rig *rig =
        started((struct rig_shape){.slots = slots, .disk_bytes = slots * BLOCK}, WRITE_POLICY_WT);
    struct outcome outcome = {0};
    put_all(rig, 0, slots, 7);
    rig_pass_time(rig, NS_PER_S);
    begin_resize(rig, slots / 8, &outcome);
    for (uint64_t used = slots; !outcome.done; used = rig->clients[0]->map.used) {
        rig->sim.loop.turn(&rig->sim.loop);
        assert_in_range(used - rig->clients[0]->map.used, 0, 2048);
    }
    assert_int_equal(outcome.result, 0);
    assert_int_equal(rig->clients[0]->map.used, slots / 8);
    rig_free(rig);
}

TEST(a_size_that_leaves_no_sensible_journal_is_refused)
{
    struct rig *rig = started((struct rig_shape){.slots = SLOTS}, WRITE_POLICY_WB);
    const struct device *device = &rig->caches[0]->device;
    assert_int_equal(engine_check_resize(rig->engine, device, RIG_JOURNAL_BYTES), -ERANGE);
    assert_int_equal(engine_check_resize(rig->engine, device, 32 * TIB), -ENOSPC);
    rig_free(rig);
}

TEST(a_device_whose_slots_would_not_fit_in_ram_is_refused)
{
    uint64_t size_bytes = memory_machine_bytes() / 24 * BLOCK;
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    struct device huge = {.name = "huge", .size_bytes = size_bytes};
    struct outcome addition = {0};
    assert_int_equal(engine_check_resize(rig->engine, &rig->caches[0]->device, size_bytes),
                     -ENOSPC);
    engine_add_device(rig->engine, &huge, 0, outcome_set, &addition);
    assert_int_equal(rig_wait(rig, &addition), -ENOSPC);
    assert_int_equal(put(rig, 0, 0, 1) | flush(rig, 0), 0);
    rig_free(rig);
}

TEST(a_mirror_survives_a_device_that_returns_from_before_its_growth)
{
    struct rig *rig = rig_new((struct rig_shape){.slots = 16, .caches = 2, .has_rescue = true});
    rig->params.settings.is_mirrored = true;
    assert_int_equal(rig_start(rig), 0);
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    client_set_plan(rig->clients[0], &plan);
    struct rig *earlier = rig_after(rig, CRASH_POWER, 1);
    struct outcome outcome = {0};
    sim_disk_grow(rig->caches[1], bytes_for(rig, SLOTS));
    engine_resize_device(rig->engine, &rig->caches[1]->device, bytes_for(rig, SLOTS), outcome_set,
                         &outcome);
    assert_int_equal(rig_wait(rig, &outcome), 0);
    assert_int_equal(resize(rig, SLOTS), 0);
    put_all(rig, 0, 64, 9);
    assert_int_equal(flush(rig, 0), 0);
    assert_true(rig_status(rig, 0).dirty_bytes > 32 * BLOCK);
    rig = crashed(rig, CRASH_POWER);
    sim_disk_poke(rig->caches[0], 0, earlier->caches[0]->current,
                  earlier->caches[0]->device.size_bytes);
    assert_int_equal(rig_start(rig), 0);
    for (uint64_t block = 0; block < 64; block++)
        assert_int_equal(get(rig, 0, block), 9);
    rig_free(earlier);
    rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_growth_keeps_every_block_and_its_new_slots_are_used),
        cmocka_unit_test(a_journal_moves_twice_and_its_earlier_place_becomes_slots),
        cmocka_unit_test(a_shrink_loses_the_coldest_blocks_and_moves_the_rest),
        cmocka_unit_test(dirty_blocks_are_written_back_and_stay_cached),
        cmocka_unit_test(a_shrink_that_cannot_write_back_leaves_the_device_as_it_was),
        cmocka_unit_test(a_shrink_of_a_large_cache_does_bounded_work_in_each_turn),
        cmocka_unit_test(a_size_that_leaves_no_sensible_journal_is_refused),
        cmocka_unit_test(a_device_whose_slots_would_not_fit_in_ram_is_refused),
        cmocka_unit_test(a_mirror_survives_a_device_that_returns_from_before_its_growth),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
