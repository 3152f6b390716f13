/* What stays cached across stops and crashes, and what that costs. */
#include <errno.h>

#include "common/random.h"
#include "guest_io.h"

#define SLOTS UINT64_C(4096)

static struct rig *started_large(unsigned caches, enum write_policy policy)
{
    return started((struct rig_shape){.caches = caches,
                                      .slots = SLOTS / caches,
                                      .disk_bytes = 4 * SLOTS * BLOCK,
                                      .journal_bytes = MIB},
                   policy);
}

static struct engine_status cache_status(const struct rig *rig)
{
    struct engine_status status;
    engine_status(rig->engine, &status);
    return status;
}

/* Every other block from `first` on, so that no two are read together. Gives the hits. */
static uint64_t read_spread(struct rig *rig, uint64_t first, uint64_t count)
{
    uint64_t misses = rig_status(rig, 0).counters.backing_reads;
    for (uint64_t i = 0; i < count; i++)
        assert_true(get(rig, 0, first + 2 * i) >= 0);
    return count - (rig_status(rig, 0).counters.backing_reads - misses);
}

static void await_warmth(struct rig *rig)
{
    while (cache_status(rig).is_loading_index || rig_status(rig, 0).warming_bytes)
        rig_pass_time(rig, NS_PER_MS);
    rig_pass_time(rig, 10 * NS_PER_MS);
}

TEST(an_unchanged_disk_is_warm_at_once_after_either_crash)
{
    for (unsigned round = 0; round < 4; round++) {
        struct rig *rig = started_large(1 + round / 2, WRITE_POLICY_WB);
        read_spread(rig, 0, 3000);
        rig_pass_time(rig, 70 * NS_PER_S);
        rig = crashed(rig, round % 2 ? CRASH_POWER : CRASH_PROCESS);
        assert_int_equal(rig_start(rig), 0);
        assert_int_equal(rig_status(rig, 0).warming_bytes, 0);
        assert_int_equal(read_spread(rig, 0, 3000), 3000);
        rig_free(rig);
    }
}

TEST(a_busy_guests_blocks_are_read_again_after_a_crash_and_none_is_stale)
{
    for (enum crash crash = CRASH_PROCESS; crash <= CRASH_POWER; crash++) {
        struct rig *rig = started_large(1, WRITE_POLICY_RO);
        assert_int_equal(put(rig, 0, 1, 1), 0);
        read_spread(rig, 0, 3000);
        assert_int_equal(put(rig, 0, 10, 7) | flush(rig, 0), 0);
        rig_pass_time(rig, 100 * NS_PER_MS);
        assert_int_equal(put(rig, 0, 20, 8) | flush(rig, 0), 0);
        rig = crashed(rig, crash);
        assert_int_equal(rig_start(rig), 0);
        assert_int_equal(get(rig, 0, 20), 8);
        await_warmth(rig);
        assert_int_equal(get(rig, 0, 10), 7);
        if (crash == CRASH_PROCESS)
            assert_in_range(read_spread(rig, 0, 3000), 2700, 3000);
        else
            assert_in_range(read_spread(rig, 0, 1500), 1490, 1500);
        rig_free(rig);
    }
}

TEST(a_second_crash_before_the_reload_forgets_nothing)
{
    struct rig *rig = started_large(1, WRITE_POLICY_WB);
    assert_int_equal(put(rig, 0, 1, 1), 0);
    read_spread(rig, 0, 1000);
    rig_pass_time(rig, 10 * NS_PER_S);
    rig = crashed(rig, CRASH_POWER);
    assert_int_equal(rig_open(rig), 0);
    rig_pass_time(rig, 100 * NS_PER_S);
    rig = crashed(rig, CRASH_POWER);
    assert_int_equal(rig_start(rig), 0);
    await_warmth(rig);
    assert_int_equal(read_spread(rig, 0, 1000), 1000);
    rig_free(rig);
}

TEST(a_cold_attach_reloads_after_a_crash_but_not_after_a_stop)
{
    for (unsigned has_crashed = 0; has_crashed < 2; has_crashed++) {
        struct rig *rig = started_large(1, WRITE_POLICY_WB);
        read_spread(rig, 0, 500);
        rig_pass_time(rig, 10 * NS_PER_S);
        if (has_crashed)
            rig = crashed(rig, CRASH_POWER);
        else
            assert_int_equal(rig_stop(rig), 0);
        uint8_t foreign[BLOCK];
        sim_disk_poke(rig->disks[0], 0, memset(foreign, 9, BLOCK), BLOCK);
        assert_int_equal(rig_open(rig), 0);
        rig_attach(rig, 0, false);
        rig_pass_time(rig, NS_PER_MS);
        await_warmth(rig);
        assert_int_equal(read_spread(rig, 0, 500), has_crashed ? 500 : 0);
        assert_int_equal(get(rig, 0, 0), 9);
        rig_free(rig);
    }
}

static void crash_with_slots_used_again(bool is_large)
{
    struct rig *rig = started_large(1, WRITE_POLICY_WB);
    uint8_t other[BLOCK];
    for (uint64_t block = 1; block < 200; block += 2)
        sim_disk_poke(rig->disks[0], block * BLOCK, memset(other, 3, BLOCK), BLOCK);
    read_spread(rig, 0, SLOTS);
    rig_pass_time(rig, 70 * NS_PER_S);
    read_spread(rig, 1, 100);
    rig = crashed(rig, CRASH_PROCESS);
    rig->params.never_awaits_index = is_large;
    assert_int_equal(rig_start(rig), 0);
    for (unsigned stops = 0; stops < 2; stops++) {
        assert_int_equal(rig_stop(rig), 0);
        assert_int_equal(rig_start(rig), 0);
    }
    await_warmth(rig);
    assert_int_equal(rig_status(rig, 0).used_bytes, SLOTS * BLOCK);
    assert_true(read_spread(rig, 0, 100) < 100);
    assert_int_equal(cache_status(rig).devices[0].errors, 0);
    rig_free(rig);
}

/* A stop lists a small index anew, and leaves the pages of a large one as they are. */
TEST(slots_that_were_used_again_before_a_crash_are_no_errors_of_the_device)
{
    crash_with_slots_used_again(false);
    crash_with_slots_used_again(true);
}

/* The new size is recorded before the attach that drops the block. */
TEST(a_short_last_block_does_not_outlast_a_crash_while_its_disk_grows)
{
    for (uint64_t pause_ns = 0; pause_ns <= 20 * NS_PER_S; pause_ns += 20 * NS_PER_S) {
        struct rig *rig = started((struct rig_shape){.disk_bytes = BLOCK + 512}, WRITE_POLICY_WB);
        uint8_t data[BLOCK];
        struct request read = {.type = REQUEST_READ, .offset = BLOCK, .length = 512, .data = data};
        assert_int_equal(rig_run(rig, 0, read), 0);
        rig_pass_time(rig, 10 * NS_PER_S);
        assert_int_equal(rig_detach(rig, 0), 0);
        sim_disk_grow(rig->disks[0], 2 * BLOCK);
        sim_disk_poke(rig->disks[0], BLOCK + 512, memset(data, 9, BLOCK), BLOCK - 512);
        struct disk_record record = *client_record(rig->clients[0]);
        record.size_bytes = 2 * BLOCK;
        client_set_record(rig->clients[0], &record);
        rig_pass_time(rig, 100 * NS_PER_MS + pause_ns);
        rig = crashed(rig, CRASH_PROCESS);
        assert_int_equal(rig_start(rig), 0);
        read.length = BLOCK;
        assert_int_equal(rig_run(rig, 0, read), 0);
        assert_int_equal(data[BLOCK - 1], 9);
        rig_free(rig);
    }
}

TEST(a_large_index_survives_many_laps_of_its_ring_and_restarts)
{
    struct rig *rig = started_large(1, WRITE_POLICY_WB);
    uint64_t random = 1;
    for (unsigned round = 0; round < 6; round++) {
        rig->params.never_awaits_index = round != 2;
        assert_int_equal(rig_stop(rig) | rig_start(rig), 0);
        await_warmth(rig);
        if (round > 0)
            assert_int_equal(read_spread(rig, 0, 2000), 2000);
        for (unsigned i = 0; i < 3000; i++) {
            assert_true(get(rig, 0, UINT64_C(2) * (i % 2000)) >= 0);
            assert_true(i % 2 || get(rig, 0, 1 + 2 * random_below(&random, 2 * SLOTS)) >= 0);
        }
    }
    uint64_t used_bytes = rig_status(rig, 0).used_bytes;
    assert_int_equal(rig_stop(rig) | rig_start(rig), 0);
    await_warmth(rig);
    assert_int_equal(rig_status(rig, 0).used_bytes, used_bytes);
    rig_free(rig);
}

TEST(a_stop_and_a_start_do_not_wait_for_a_large_index)
{
    struct rig *rig = started_large(1, WRITE_POLICY_WB);
    rig->params.never_awaits_index = true;
    assert_int_equal(rig_stop(rig) | rig_start(rig), 0);
    read_spread(rig, 0, 4000);
    uint64_t whole_index = index_bytes_for(SLOTS, BLOCK);
    rig->caches[0]->index_read_ns = 1000 * NS_PER_S;
    assert_int_equal(rig_detach(rig, 0), 0);
    rig_pass_time(rig, 2 * NS_PER_S);
    uint64_t written = rig->caches[0]->written_bytes;
    assert_int_equal(rig_close(rig), 0);
    assert_true(rig->caches[0]->written_bytes - written < whole_index / 2);
    assert_int_equal(rig_start(rig), 0);
    assert_int_equal(put(rig, 0, 2, 5) | flush(rig, 0), 0);
    assert_true(cache_status(rig).is_loading_index);
    assert_int_equal(rig_stop(rig), 0);
    rig->caches[0]->index_read_ns = 0;
    assert_int_equal(rig_start(rig), 0);
    await_warmth(rig);
    assert_int_equal(get(rig, 0, 2), 5);
    assert_int_equal(read_spread(rig, 0, 4000), 4000);
    rig_free(rig);
}

/* Overwrites are the worst case: each frees one slot and fills another. */
TEST(the_index_adds_less_than_two_percent_to_the_writes)
{
    struct rig *rig = started((struct rig_shape){.slots = 8 * SLOTS,
                                                 .disk_bytes = 8 * SLOTS * BLOCK,
                                                 .journal_bytes = 4 * MIB},
                              WRITE_POLICY_WT);
    uint64_t random = 1, writes = 16 * SLOTS;
    put_all(rig, 0, 8 * SLOTS, 1);
    uint64_t before = cache_status(rig).ssd_write_bytes;
    for (uint64_t i = 0; i < writes; i++)
        assert_int_equal(put(rig, 0, random_below(&random, 8 * SLOTS), 2), 0);
    assert_in_range(cache_status(rig).ssd_write_bytes - before, writes * BLOCK * 1001 / 1000,
                    writes * BLOCK * 102 / 100);
    rig_free(rig);
}

TEST(a_settled_disk_takes_no_write_while_the_journal_cannot_say_so)
{
    struct rig *rig = started_large(1, WRITE_POLICY_RO);
    read_spread(rig, 0, 10);
    rig_pass_time(rig, 10 * NS_PER_S);
    rig->caches[0]->faults.write_error = -EIO;
    assert_int_equal(put(rig, 0, 0, 1), -EIO);
    assert_int_equal(rig->disks[0]->writes, 0);
    rig->caches[0]->faults.write_error = 0;
    rig_pass_time(rig, 10 * NS_PER_S);
    assert_int_equal(put(rig, 0, 0, 1), 0);
    rig_free(rig);
}

TEST(totals_and_savings_last_across_a_stop_and_a_crash)
{
    struct rig *rig = rig_new((struct rig_shape){0});
    rig->params.settings.write_budget = (struct amount){.bytes = GIB};
    assert_int_equal(rig_start(rig), 0);
    rig_pass_time(rig, NS_PER_DAY / 2);
    put_all(rig, 0, 100, 1);
    for (unsigned has_crashed = 0; has_crashed < 2; has_crashed++) {
        read_spread(rig, 200 + has_crashed, 50);
        rig_pass_time(rig, 10 * NS_PER_S);
        struct engine_status before = cache_status(rig);
        assert_true(before.saved_budget_bytes > GIB / 3);
        assert_true(before.devices[0].written_bytes >= (150 + 50 * has_crashed) * BLOCK);
        if (has_crashed)
            rig = crashed(rig, CRASH_POWER);
        else
            assert_int_equal(rig_stop(rig), 0);
        assert_int_equal(rig_start(rig), 0);
        assert_in_range(cache_status(rig).saved_budget_bytes, before.saved_budget_bytes - MIB,
                        before.saved_budget_bytes + MIB / 8);
        assert_in_range(cache_status(rig).devices[0].written_bytes,
                        before.devices[0].written_bytes - 4 * BLOCK,
                        before.devices[0].written_bytes + 32 * BLOCK);
    }
    rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_unchanged_disk_is_warm_at_once_after_either_crash),
        cmocka_unit_test(a_busy_guests_blocks_are_read_again_after_a_crash_and_none_is_stale),
        cmocka_unit_test(a_second_crash_before_the_reload_forgets_nothing),
        cmocka_unit_test(a_cold_attach_reloads_after_a_crash_but_not_after_a_stop),
        cmocka_unit_test(slots_that_were_used_again_before_a_crash_are_no_errors_of_the_device),
        cmocka_unit_test(a_short_last_block_does_not_outlast_a_crash_while_its_disk_grows),
        cmocka_unit_test(a_large_index_survives_many_laps_of_its_ring_and_restarts),
        cmocka_unit_test(a_stop_and_a_start_do_not_wait_for_a_large_index),
        cmocka_unit_test(the_index_adds_less_than_two_percent_to_the_writes),
        cmocka_unit_test(a_settled_disk_takes_no_write_while_the_journal_cannot_say_so),
        cmocka_unit_test(totals_and_savings_last_across_a_stop_and_a_crash),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
