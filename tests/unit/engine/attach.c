/* What a client keeps while it is detached, and how its record gets into the journal. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/core/client.h"
#include "engine/ram/read_buffer.h"
#include "guest_io.h"

struct record_wait {
    struct waiter waiter;
    struct outcome outcome;
};

static void record_wait_ended(struct waiter *waiter, int result)
{
    outcome_set(&CONTAINER_OF(waiter, struct record_wait, waiter)->outcome, result);
}

static void set_stamp(struct rig *rig, const char *stamp, struct record_wait *wait)
{
    struct disk_record record = *client_record(rig->clients[0]);
    snprintf(record.stamp, sizeof(record.stamp), "%s", stamp);
    client_set_record(rig->clients[0], &record);
    *wait = (struct record_wait){.waiter.wake = record_wait_ended};
    client_await_record(rig->clients[0], &wait->waiter);
    assert_false(wait->outcome.done);
}

static void assert_stamp_is_durable(const struct rig *rig, const char *stamp)
{
    struct rig *after = rig_after(rig, CRASH_POWER, rig->sim.now_ns);
    assert_int_equal(rig_start(after), 0);
    assert_string_equal(client_record(after->clients[0])->stamp, stamp);
    rig_free(after);
}

static void detach(struct rig *rig)
{
    assert_int_equal(rig_call(rig, 0, client_detach), 0);
}

static void read_all(struct rig *rig, unsigned client, uint64_t count)
{
    for (uint64_t block = 0; block < count; block++)
        assert_true(get(rig, client, block) >= 0);
}

static void give_ram(struct rig *rig, uint64_t blocks)
{
    struct client_plan plan = rig_plan(WRITE_POLICY_WT);
    plan.ram_blocks = blocks;
    rig->params.settings.ram_bytes = MIB;
    engine_configure(rig->engine, &rig->params.settings);
    client_set_plan(rig->clients[0], &plan);
}

TEST(a_record_is_awaited_in_every_phase_and_by_several)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    struct record_wait first, second;
    set_stamp(rig, "attaching", &first);
    assert_int_equal(rig_wait(rig, &first.outcome), 0);
    assert_stamp_is_durable(rig, "attaching");
    assert_int_equal(put(rig, 0, 0, 1), 0);
    set_stamp(rig, "first", &first);
    set_stamp(rig, "second", &second);
    assert_int_equal(rig_wait(rig, &first.outcome) | rig_wait(rig, &second.outcome), 0);
    assert_stamp_is_durable(rig, "second");
    detach(rig);
    set_stamp(rig, "detached", &first);
    assert_int_equal(rig_wait(rig, &first.outcome), 0);
    assert_stamp_is_durable(rig, "detached");
    rig_free(rig);
}

TEST(a_record_gets_into_a_full_journal_while_the_disk_hangs)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    enum {
        WAITS = 2000
    };
    struct record_wait *waits = must_calloc(WAITS, sizeof(*waits));
    struct outcome drain = {0};
    char stamp[DISK_MARK_MAX + 1];
    put_all(rig, 0, 100, 1);
    sim_disk_set_hung(rig->disks[0], true);
    client_drain(rig->clients[0], outcome_set, &drain);
    rig_pass_time(rig, NS_PER_S);
    for (int i = 0; i < WAITS; i++) {
        snprintf(stamp, sizeof(stamp), "%250d", i);
        set_stamp(rig, stamp, &waits[i]);
    }
    assert_false(store_has_room(rig->engine->store));
    assert_int_equal(rig_wait(rig, &waits[WAITS - 1].outcome), 0);
    assert_stamp_is_durable(rig, stamp);
    for (int i = 0; i < WAITS; i++)
        assert_int_equal(rig_wait(rig, &waits[i].outcome), 0);
    assert_false(drain.done);
    rig_free(rig);
    free(waits);
}

TEST(a_record_that_cannot_be_written_gives_an_error_each_time)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    struct record_wait wait;
    assert_int_equal(flush(rig, 0), 0);
    rig->caches[0]->faults.write_error = -EIO;
    for (int i = 0; i < 3; i++) {
        set_stamp(rig, "lost", &wait);
        assert_int_equal(rig_wait(rig, &wait.outcome), -EIO);
    }
    rig_free(rig);
}

TEST(ram_stays_through_a_warm_attach_and_goes_with_a_cold_one)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WT);
    give_ram(rig, 64);
    read_all(rig, 0, 8);
    detach(rig);
    give_ram(rig, 64);
    rig_pass_time(rig, NS_PER_S);
    rig_attach(rig, 0, true);
    read_all(rig, 0, 8);
    assert_int_equal(rig_status(rig, 0).counters.ram_hit_blocks, 8);
    detach(rig);
    rig_attach(rig, 0, false);
    read_all(rig, 0, 8);
    assert_int_equal(rig_status(rig, 0).counters.read_hit_blocks, 8);
    assert_int_equal(rig_status(rig, 0).write_policy, WRITE_POLICY_WT);
    detach(rig);
    assert_int_equal(rig_call(rig, 0, client_forget), 0);
    assert_int_equal(rig->engine->ram_blocks, 0);
    rig_free(rig);
}

TEST(a_first_read_counts_after_a_warm_attach_only)
{
    for (int is_warm = 0; is_warm < 2; is_warm++) {
        struct rig *rig = started((struct rig_shape){.clients = 3}, WRITE_POLICY_WT);
        struct client_plan plan = rig_plan(WRITE_POLICY_WT);
        plan.ram_blocks = 1;
        client_set_plan(rig->clients[0], &plan);
        assert_int_equal(get(rig, 0, 5), 0);
        detach(rig);
        client_set_plan(rig->clients[0], &plan);
        rig_attach(rig, 0, is_warm);
        assert_int_equal(read_buffer_has(rig->engine->read_buffer, rig->clients[0]->id, 5),
                         is_warm);
        assert_int_equal(seen_take(&rig->clients[0]->seen_once, 5), is_warm);
        rig_free(rig);
    }
}

TEST(a_detached_client_gives_up_ram_and_ssd)
{
    struct rig *rig = started((struct rig_shape){.caches = 2, .clients = 2}, WRITE_POLICY_WT);
    struct outcome removal = {0};
    rig->params.settings.ram_is_exclusive = true;
    give_ram(rig, 128);
    put_all(rig, 0, 400, 1);
    read_all(rig, 0, 100);
    detach(rig);
    assert_int_equal(rig_status(rig, 0).ram_used_bytes, 100 * BLOCK);
    give_ram(rig, 16);
    rig_pass_time(rig, NS_PER_S);
    assert_in_range(rig_status(rig, 0).ram_used_bytes, BLOCK, 16 * BLOCK);
    engine_remove_device(rig->engine, &rig->caches[1]->device, outcome_set, &removal);
    assert_int_equal(rig_wait(rig, &removal), 0);
    assert_true(rig_status(rig, 0).used_bytes > 0);
    put_all(rig, 1, 1000, 2);
    assert_int_equal(rig_status(rig, 0).used_bytes, 0);
    rig_attach(rig, 0, true);
    assert_int_equal(get(rig, 0, 399), 1);
    rig_free(rig);
}

TEST(a_crash_puts_only_the_first_attach_at_risk)
{
    for (int is_second = 0; is_second < 2; is_second++) {
        struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WT);
        assert_int_equal(put(rig, 0, 0, 1), 0);
        rig = crashed(rig, CRASH_PROCESS);
        assert_int_equal(rig_start(rig), 0);
        if (is_second) {
            detach(rig);
            rig_attach(rig, 0, true);
        }
        rig->disks[0]->faults.flush_error = -EIO;
        rig_pass_time(rig, NS_PER_S);
        rig->disks[0]->faults.flush_error = 0;
        assert_int_equal(flush(rig, 0), is_second ? 0 : -EIO);
        rig_free(rig);
    }
}

TEST(a_loss_at_a_detach_fails_flushes_and_drops_the_copies)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WT);
    give_ram(rig, 64);
    assert_int_equal(put(rig, 0, 0, 1), 0);
    assert_int_equal(get(rig, 0, 0), 1);
    rig->disks[0]->faults = (struct sim_faults){.flush_error = -EIO, .flush_error_drops = true};
    assert_int_equal(rig_call(rig, 0, client_detach), -EIO);
    rig->disks[0]->faults = (struct sim_faults){0};
    rig_attach(rig, 0, true);
    assert_int_equal(get(rig, 0, 0), 0);
    assert_int_equal(flush(rig, 0), -EIO);
    assert_int_equal(flush(rig, 0), -EIO);
    client_accept_loss(rig->clients[0]);
    assert_int_equal(flush(rig, 0), 0);
    rig_free(rig);
}

TEST(a_grown_disk_keeps_the_confirmed_blocks_and_the_dirty_ones)
{
    enum {
        CHANGED = 2,
        DIRTY = 6,
        PARTIAL = 7,
        LAST = 8
    };
    struct rig *rig =
        started((struct rig_shape){.disk_bytes = LAST * BLOCK + SECTOR_BYTES}, WRITE_POLICY_WB);
    uint8_t data[BLOCK];
    put_all(rig, 0, LAST, 1);
    assert_int_equal(rig_call(rig, 0, client_drain) | put(rig, 0, DIRTY, 2), 0);
    struct request request = {
        .type = REQUEST_TRIM, .offset = PARTIAL * BLOCK, .length = SECTOR_BYTES};
    assert_int_equal(rig_run(rig, 0, request), 0);
    request = (struct request){.type = REQUEST_CACHE, .offset = LAST * BLOCK, .length = 1};
    assert_int_equal(rig_run(rig, 0, request), 0);
    detach(rig);
    assert_int_equal(rig_status(rig, 0).used_bytes, (LAST + 1) * BLOCK);

    memset(data, 3, sizeof(data));
    sim_disk_grow(rig->disks[0], 2 * BLOCK * LAST);
    sim_disk_poke(rig->disks[0], CHANGED * BLOCK, data, BLOCK);
    sim_disk_poke(rig->disks[0], LAST * BLOCK, data, BLOCK);
    size_t count;
    struct clean_block *blocks = client_list_clean(rig->clients[0], &count);
    assert_int_equal(count, DIRTY);
    for (size_t i = 0; i < count; i++) {
        blocks[i].is_confirmed =
            clean_block_matches(&blocks[i], rig->disks[0]->current + i * BLOCK, BLOCK);
        assert_true(blocks[i].block == i && blocks[i].is_confirmed == (i != CHANGED));
    }
    client_attach_confirmed(rig->clients[0], rig_backing(rig, 0), blocks, count);
    free(blocks);
    assert_int_equal(flush(rig, 0), 0);
    assert_int_equal(rig_status(rig, 0).used_bytes, DIRTY * BLOCK);
    assert_int_equal(get(rig, 0, CHANGED), 3);
    assert_int_equal(get(rig, 0, LAST), 3);
    assert_int_equal(get(rig, 0, DIRTY), 2);
    rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_record_is_awaited_in_every_phase_and_by_several),
        cmocka_unit_test(a_record_gets_into_a_full_journal_while_the_disk_hangs),
        cmocka_unit_test(a_record_that_cannot_be_written_gives_an_error_each_time),
        cmocka_unit_test(ram_stays_through_a_warm_attach_and_goes_with_a_cold_one),
        cmocka_unit_test(a_first_read_counts_after_a_warm_attach_only),
        cmocka_unit_test(a_detached_client_gives_up_ram_and_ssd),
        cmocka_unit_test(a_crash_puts_only_the_first_attach_at_risk),
        cmocka_unit_test(a_loss_at_a_detach_fails_flushes_and_drops_the_copies),
        cmocka_unit_test(a_grown_disk_keeps_the_confirmed_blocks_and_the_dirty_ones),
    };
    log_set_level(LOG_LEVEL_SILENT);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
