/* What a freeze promises, in simulated time. */
#include <errno.h>

#include "guest_io.h"

#define SOON_NS (200 * NS_PER_MS)
#define SLOTS UINT64_C(256)

struct watch {
    struct rig *rig;
    struct outcome outcome;
    unsigned calls;
    uint64_t disk_writes; /* at the last call */
};

static void changed(void *context, int result)
{
    struct watch *watch = context;
    watch->calls++;
    watch->disk_writes = watch->rig->disks[0]->writes;
    outcome_set(&watch->outcome, result);
}

static void begin_freeze(struct rig *rig, bool may_dirty, struct watch *watch)
{
    *watch = (struct watch){.rig = rig};
    client_freeze(rig->clients[0], may_dirty, changed, watch);
    assert_int_equal(watch->calls, 0);
}

static void freeze(struct rig *rig, bool may_dirty, struct watch *watch)
{
    begin_freeze(rig, may_dirty, watch);
    assert_int_equal(rig_wait(rig, &watch->outcome), 0);
    assert_true(rig_status(rig, 0).is_frozen);
}

static int on_disk(const struct rig *rig, uint64_t block)
{
    return rig->disks[0]->durable[block * BLOCK];
}

static int discard(struct rig *rig, enum request_type type, unsigned flags, uint64_t offset,
                   uint32_t length)
{
    return rig_run(
        rig, 0, (struct request){.type = type, .flags = flags, .offset = offset, .length = length});
}

/* The write waits out the freeze's patience, and the caller hears before the disk changes. */
static void assert_guest_wins(struct watch *watch, uint64_t block, int cause)
{
    struct rig *rig = watch->rig;
    uint64_t start_ns = rig->sim.now_ns, writes = rig->disks[0]->writes;
    assert_int_equal(put(rig, 0, block, 9), 0);
    assert_in_range(rig->sim.now_ns - start_ns, FREEZE_PATIENCE_NS, FREEZE_PATIENCE_NS + SOON_NS);
    assert_int_equal(watch->outcome.result, cause);
    assert_int_equal(watch->disk_writes, writes);
    assert_false(rig_status(rig, 0).is_frozen);
    assert_int_equal(get(rig, 0, block), 9);
}

TEST(writes_go_to_the_ssd_whatever_the_plan_and_the_budget_say)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WT);
    struct client_plan plan = rig_plan(WRITE_POLICY_WT);
    struct watch watch;
    put_all(rig, 0, 8, 1);
    plan.by_bins = true;
    client_set_plan(rig->clients[0], &plan);
    rig->params.settings.write_budget.bytes = 1;
    engine_configure(rig->engine, &rig->params.settings);
    freeze(rig, true, &watch);
    assert_int_equal(on_disk(rig, 7), 1);
    put_all(rig, 0, 100, 2);
    assert_int_equal(flush(rig, 0), 0);
    rig_pass_time(rig, 2 * rig->params.settings.dirty_age_ns);
    assert_int_equal(rig->disks[0]->writes, watch.disk_writes);
    assert_int_equal(get(rig, 0, 7), 2);
    client_thaw(rig->clients[0]);
    rig_pass_time(rig, NS_PER_S);
    assert_int_equal(on_disk(rig, 99), 2);
    assert_int_equal(watch.calls, 1);
    rig_free(rig);
}

TEST(dirty_data_is_written_back_first_and_later_writes_are_not)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    struct watch watch;
    put_all(rig, 0, 50, 1);
    begin_freeze(rig, true, &watch);
    assert_int_equal(put(rig, 0, 49, 2), 0);
    assert_int_equal(rig_wait(rig, &watch.outcome), 0);
    assert_int_equal(on_disk(rig, 49), 1);
    assert_int_equal(get(rig, 0, 49), 2);
    rig_free(rig);
}

TEST(after_a_prepare_nothing_becomes_dirty_until_the_thaw)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    client_prepare_freeze(rig->clients[0]);
    put_all(rig, 0, 4, 1);
    assert_int_equal(rig_status(rig, 0).dirty_bytes, 0);
    client_thaw(rig->clients[0]);
    put_all(rig, 0, 4, 2);
    assert_int_equal(rig_status(rig, 0).dirty_bytes, 4 * BLOCK);
    rig_free(rig);
}

TEST(a_writer_with_no_room_wins)
{
    struct rig *rig = started((struct rig_shape){.slots = SLOTS}, WRITE_POLICY_WB);
    struct watch watch;
    freeze(rig, true, &watch);
    put_all(rig, 0, SLOTS * 7 / 8, 1);
    assert_int_equal(watch.calls, 1);
    assert_guest_wins(&watch, SLOTS, -ENOSPC);
    client_thaw(rig->clients[0]);
    rig_pass_time(rig, NS_PER_S);
    assert_int_equal(watch.calls, 2);
    rig_free(rig);
}

TEST(a_writer_that_may_not_dirty_wins)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WT);
    struct watch watch;
    freeze(rig, false, &watch);
    rig_pass_time(rig, 10 * FREEZE_PATIENCE_NS);
    assert_int_equal(watch.calls, 1);
    assert_guest_wins(&watch, 0, -EPERM);
    rig_free(rig);
}

TEST(a_writer_that_the_ssd_fails_wins)
{
    struct rig *rig = started((struct rig_shape){.has_rescue = true}, WRITE_POLICY_WB);
    struct watch watch;
    assert_int_equal(flush(rig, 0), 0);
    freeze(rig, true, &watch);
    rig->caches[0]->faults.write_error = -EIO;
    assert_guest_wins(&watch, 0, -EIO);
    rig_free(rig);
}

TEST(a_writer_behind_a_hung_write_back_wins)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    struct watch watch;
    put_all(rig, 0, 4, 1);
    sim_disk_set_hung(rig->disks[0], true);
    begin_freeze(rig, true, &watch);
    rig_pass_time(rig, SOON_NS);
    assert_guest_wins(&watch, 0, -ETIMEDOUT);
    rig_free(rig);
}

TEST(a_held_write_goes_on_when_room_comes_or_the_freeze_ends)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    uint8_t data[BLOCK] = {1};
    struct request write = {.type = REQUEST_WRITE, .length = BLOCK, .data = data};
    struct rig_request pending;
    struct watch watch;
    for (int ends = 0; ends < 2; ends++) {
        plan.limit_blocks = 0;
        client_set_plan(rig->clients[0], &plan);
        freeze(rig, true, &watch);
        rig_submit(rig, 0, &pending, write);
        rig_pass_time(rig, NS_PER_S);
        assert_false(pending.outcome.done);
        plan.limit_blocks = SLOTS;
        if (ends)
            client_thaw(rig->clients[0]);
        else
            client_set_plan(rig->clients[0], &plan);
        rig_pass_time(rig, SOON_NS);
        assert_true(pending.outcome.done && pending.outcome.result == 0);
        rig_pass_time(rig, 2 * FREEZE_PATIENCE_NS);
        assert_int_equal(watch.calls, 1);
        client_thaw(rig->clients[0]);
    }
    rig_free(rig);
}

TEST(zeroes_become_dirty_blocks_and_trims_do_nothing)
{
    struct rig *rig = started((struct rig_shape){.slots = 4 * SLOTS}, WRITE_POLICY_WT);
    struct watch watch;
    put_all(rig, 0, 602, 1);
    freeze(rig, true, &watch);
    assert_int_equal(discard(rig, REQUEST_TRIM, 0, 0, 4 * MIB), 0);
    assert_int_equal(discard(rig, REQUEST_ZERO, REQUEST_FAST_ZERO, 0, 4 * MIB), -ENOTSUP);
    assert_int_equal(rig_status(rig, 0).dirty_bytes, 0);
    assert_int_equal(discard(rig, REQUEST_ZERO, REQUEST_FUA, BLOCK, 600 * BLOCK), 0);
    assert_int_equal(rig_status(rig, 0).dirty_bytes, 600 * BLOCK);
    assert_int_equal(rig->disks[0]->writes, watch.disk_writes);
    rig = crashed(rig, CRASH_POWER);
    assert_int_equal(rig_start(rig), 0);
    for (uint64_t block = 0; block < 602; block++)
        assert_int_equal(get(rig, 0, block), block == 0 || block == 601);
    rig_free(rig);
}

TEST(a_zero_larger_than_the_cache_ends_the_freeze_and_is_whole)
{
    struct rig *rig = started((struct rig_shape){.slots = 2 * SLOTS}, WRITE_POLICY_WT);
    struct watch watch;
    put_all(rig, 0, 4 * SLOTS, 1);
    freeze(rig, true, &watch);
    assert_int_equal(discard(rig, REQUEST_ZERO, 0, 0, 4 * SLOTS * BLOCK), 0);
    assert_int_equal(watch.outcome.result, -ENOSPC);
    for (uint64_t block = 0; block < 4 * SLOTS; block++)
        assert_int_equal(get(rig, 0, block), 0);
    rig_free(rig);
}

TEST(a_disk_that_cannot_be_written_or_flushed_fails_the_freeze)
{
    const struct sim_faults faults[] = {{.write_error = -ENOSPC}, {.flush_error = -EIO}};
    for (unsigned i = 0; i < ARRAY_LENGTH(faults); i++) {
        struct rig *rig = started((struct rig_shape){0}, i ? WRITE_POLICY_WT : WRITE_POLICY_WB);
        struct watch watch;
        put_all(rig, 0, 4, 1);
        rig->disks[0]->faults = faults[i];
        begin_freeze(rig, true, &watch);
        assert_int_equal(rig_wait(rig, &watch.outcome), -EIO);
        assert_false(rig_status(rig, 0).is_frozen);
        rig_free(rig);
    }
}

TEST(dirty_data_leaves_a_failing_ssd_at_the_cost_of_the_freeze)
{
    struct rig *rig = started((struct rig_shape){.has_rescue = true}, WRITE_POLICY_WB);
    struct watch watch;
    freeze(rig, true, &watch);
    put_all(rig, 0, 4, 1);
    rig->caches[0]->faults.flush_error = -EIO;
    rig_pass_time(rig, 10 * NS_PER_S);
    assert_int_equal(watch.outcome.result, -EIO);
    assert_int_equal(watch.disk_writes, 0);
    assert_int_equal(on_disk(rig, 3), 1);
    rig_free(rig);
}

TEST(a_drain_waits_for_the_thaw_and_a_detach_thaws)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    struct outcome drain = {0};
    struct watch watch;
    freeze(rig, true, &watch);
    client_drain(rig->clients[0], outcome_set, &drain);
    put_all(rig, 0, 4, 1);
    rig_pass_time(rig, 10 * NS_PER_S);
    assert_false(drain.done || on_disk(rig, 3));
    client_thaw(rig->clients[0]);
    assert_int_equal(rig_wait(rig, &drain), 0);
    assert_int_equal(on_disk(rig, 3), 1);
    freeze(rig, true, &watch);
    assert_int_equal(rig_call(rig, 0, client_detach), 0);
    assert_int_equal(watch.outcome.result, -ECANCELED);
    rig_free(rig);
}

TEST(a_thaw_at_any_step_silences_the_freeze)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    struct watch watch = {0};
    for (unsigned turns = 0; watch.calls == 0; turns++) {
        put_all(rig, 0, 4, 1);
        begin_freeze(rig, true, &watch);
        for (unsigned i = 0; i < turns && watch.calls == 0; i++)
            rig->sim.loop.turn(&rig->sim.loop);
        unsigned calls = watch.calls;
        client_thaw(rig->clients[0]);
        rig_pass_time(rig, NS_PER_S);
        assert_int_equal(watch.calls, calls);
    }
    rig_free(rig);
}

TEST(a_detached_client_freezes_if_it_is_clean_and_stays_frozen_when_attached)
{
    struct rig *rig = started((struct rig_shape){.clients = 1}, WRITE_POLICY_WB);
    struct watch watch;
    assert_int_equal(rig_call(rig, 0, client_detach), 0);
    freeze(rig, true, &watch);
    rig_attach(rig, 0, true);
    put_all(rig, 0, 200, 1);
    rig_pass_time(rig, 10 * NS_PER_S);
    assert_int_equal(rig->disks[0]->writes, 0);
    assert_int_equal(rig_call(rig, 0, client_detach), 0);
    begin_freeze(rig, true, &watch);
    assert_int_equal(rig_wait(rig, &watch.outcome), -ENOTCONN);
    rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(writes_go_to_the_ssd_whatever_the_plan_and_the_budget_say),
        cmocka_unit_test(dirty_data_is_written_back_first_and_later_writes_are_not),
        cmocka_unit_test(after_a_prepare_nothing_becomes_dirty_until_the_thaw),
        cmocka_unit_test(a_writer_with_no_room_wins),
        cmocka_unit_test(a_writer_that_may_not_dirty_wins),
        cmocka_unit_test(a_writer_that_the_ssd_fails_wins),
        cmocka_unit_test(a_writer_behind_a_hung_write_back_wins),
        cmocka_unit_test(a_held_write_goes_on_when_room_comes_or_the_freeze_ends),
        cmocka_unit_test(zeroes_become_dirty_blocks_and_trims_do_nothing),
        cmocka_unit_test(a_zero_larger_than_the_cache_ends_the_freeze_and_is_whole),
        cmocka_unit_test(a_disk_that_cannot_be_written_or_flushed_fails_the_freeze),
        cmocka_unit_test(dirty_data_leaves_a_failing_ssd_at_the_cost_of_the_freeze),
        cmocka_unit_test(a_drain_waits_for_the_thaw_and_a_detach_thaws),
        cmocka_unit_test(a_thaw_at_any_step_silences_the_freeze),
        cmocka_unit_test(a_detached_client_freezes_if_it_is_clean_and_stays_frozen_when_attached),
    };
    log_set_level(LOG_LEVEL_SILENT);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
