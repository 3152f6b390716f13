/* What the engine does when devices fail. */
#include <errno.h>

#include "engine/core/client.h"
#include "guest_io.h"

static void rot_all_slots(struct rig *rig)
{
    for (uint64_t slot = 0; slot < rig->shape.slots; slot++)
        sim_disk_poke(rig->caches[0], JOURNAL_OFFSET + RIG_JOURNAL_BYTES + slot * BLOCK + 9, "rot",
                      3);
}

static struct engine_status cache_status(const struct rig *rig)
{
    struct engine_status status;
    engine_status(rig->engine, &status);
    return status;
}

TEST(rot_gives_the_disks_data_or_an_error_that_outlasts_a_crash)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    struct byte_range lost;
    put_all(rig, 0, 2, 1);
    assert_int_equal(rig_call(rig, 0, client_drain), 0);
    assert_int_equal(put(rig, 0, 1, 2) | flush(rig, 0), 0);
    rot_all_slots(rig);
    assert_int_equal(get(rig, 0, 0), 1);
    assert_int_equal(get(rig, 0, 1), -EIO);
    rig = crashed(rig, CRASH_PROCESS);
    assert_int_equal(rig_start(rig), 0);
    assert_true(client_next_lost(rig->clients[0], 0, &lost) && lost.offset == BLOCK &&
                lost.length == BLOCK);
    assert_int_equal(rig_call(rig, 0, client_drain), -EBADMSG);
    assert_int_equal(put(rig, 0, 1, 3), 0);
    assert_int_equal(get(rig, 0, 1), 3);
    assert_int_equal(rig_call(rig, 0, client_drain), 0);
    rig_free(rig);
}

TEST(an_ssd_that_stops_writing_is_drained_and_passed_and_brings_nothing_back)
{
    struct rig *rig = started((struct rig_shape){.has_rescue = true}, WRITE_POLICY_WB);
    put_all(rig, 0, 60, 1);
    assert_int_equal(flush(rig, 0), 0);
    rig->caches[0]->faults = (struct sim_faults){.write_error = -EIO, .flush_error = -EIO};
    put_all(rig, 0, 40, 2);
    rig_pass_time(rig, NS_PER_S);
    assert_int_equal(cache_status(rig).journal, JOURNAL_ON_RESCUE);
    assert_int_equal(rig_status(rig, 0).write_policy, WRITE_POLICY_OFF);
    assert_int_equal(rig->disks[0]->durable[59 * BLOCK], 1);
    assert_int_equal(put(rig, 0, 59, 3) | flush(rig, 0), 0);
    rig = crashed(rig, CRASH_POWER);
    assert_int_equal(rig_start(rig), 0);
    assert_int_equal(get(rig, 0, 59), 3);
    assert_int_equal(get(rig, 0, 0), 2);
    rig_free(rig);
}

TEST(a_full_disk_keeps_dirty_data_and_work_resumes)
{
    struct rig *rig = started((struct rig_shape){.slots = 50}, WRITE_POLICY_WB);
    uint64_t written = 0;
    int result;
    rig->disks[0]->faults.write_error = -ENOSPC;
    while ((result = put(rig, 0, written, 7)) == 0)
        written++;
    assert_int_equal(result, -ENOSPC);
    assert_int_equal(rig_call(rig, 0, client_drain), -ENOSPC);
    uint64_t tries = rig->disks[0]->writes;
    rig_pass_time(rig, 60 * NS_PER_S);
    assert_in_range(rig->disks[0]->writes - tries, 5, 40);
    assert_int_equal(rig_status(rig, 0).dirty_bytes, written * BLOCK);
    rig->disks[0]->faults.write_error = 0;
    rig_pass_time(rig, 600 * NS_PER_S);
    assert_int_equal(rig_status(rig, 0).dirty_bytes, 0);
    assert_int_equal(rig->disks[0]->durable[(written - 1) * BLOCK], 7);
    rig_free(rig);
}

TEST(a_failed_fsync_is_written_again_or_reported)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    struct client_plan through = rig_plan(WRITE_POLICY_WT);
    put_all(rig, 0, 5, 1);
    rig->disks[0]->faults = (struct sim_faults){.flush_error = -EIO, .flush_error_drops = true};
    client_set_plan(rig->clients[0], &through);
    assert_int_equal(put(rig, 0, 100, 2), 0);
    rig_pass_time(rig, NS_PER_S);
    rig->disks[0]->faults.flush_error = 0;
    assert_int_equal(rig_call(rig, 0, client_drain), -EBADMSG);
    assert_int_equal(rig->disks[0]->durable[4 * BLOCK], 1);
    assert_int_equal(flush(rig, 0), -EIO);
    assert_int_equal(get(rig, 0, 100), 0);
    assert_int_equal(put(rig, 0, 99, 2), 0);
    assert_int_equal(flush(rig, 0), -EIO);
    assert_int_equal(put(rig, 0, 100, 2) | flush(rig, 0), 0);
    assert_int_equal(rig_call(rig, 0, client_drain), 0);
    rig_free(rig);
}

TEST(rot_in_the_committed_journal_is_not_taken_for_its_end)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    for (uint64_t block = 0; block < 4; block++)
        assert_int_equal(put(rig, 0, block, 1) | flush(rig, 0), 0);
    rig = crashed(rig, CRASH_PROCESS);
    sim_disk_poke(rig->caches[0], JOURNAL_OFFSET + 4 * BLOCK + 8, "rot", 3);
    assert_int_equal(rig_open(rig), -EUCLEAN);
    rig->params.store.salvage = true;
    assert_int_equal(rig_start(rig), 0);
    assert_int_equal(get(rig, 0, 0), 1);
    rig_free(rig);
}

TEST(a_listed_clean_block_never_hides_a_dirty_one)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    struct superblock super;
    uint8_t old[BLOCK], bytes[PAGE_BYTES];
    assert_int_equal(put(rig, 0, 5, 1), 0);
    assert_int_equal(rig_call(rig, 0, client_drain), 0);
    assert_int_equal(put(rig, 0, 3, 2), 0);
    assert_int_equal(rig_stop(rig), 0);

    /* A list of format version 1 calls the slot of block 5, which is the first, one of block 3. */
    assert_int_equal(superblock_decode(rig->caches[0]->current, &super), 0);
    uint64_t start = round_up(super.log.end, PAGE_BYTES) + 2 * BLOCK;
    memset(old, 1, BLOCK);
    struct record record = {
        .type = RECORD_KEEP,
        .entry = {.sectors = 0xff,
                  .block = 3,
                  .checksum = block_checksum(super.cache_id, 0, 3, old, BLOCK)}};
    super.warm = (struct log_range){7, start, start + RECORD_UNIT};
    record_encode(&record, BLOCK, super.warm.nonce, start, bytes);
    sim_disk_poke(rig->caches[0], JOURNAL_OFFSET + start % super.geometry.journal_bytes, bytes,
                  RECORD_UNIT);
    superblock_encode(&super, bytes);
    for (uint64_t at = 0; at < JOURNAL_OFFSET; at += SUPERBLOCK_STRIDE)
        sim_disk_poke(rig->caches[0], at, bytes, PAGE_BYTES);

    assert_int_equal(rig_start(rig), 0);
    assert_int_equal(rig_status(rig, 0).dirty_bytes, BLOCK);
    assert_int_equal(get(rig, 0, 3), 2);
    assert_int_equal(get(rig, 0, 5), 1);
    rig_free(rig);
}

TEST(one_superblock_is_enough_and_a_newer_one_is_refused)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    struct superblock super;
    uint8_t page[PAGE_BYTES];
    put_all(rig, 0, 1, 6);
    assert_int_equal(rig_stop(rig), 0);
    sim_disk_poke(rig->caches[0], 40, "rot", 3);
    assert_int_equal(rig_start(rig), 0);
    assert_int_equal(get(rig, 0, 0), 6);
    assert_int_equal(rig_stop(rig) | superblock_decode(rig->caches[0]->current, &super), 0);
    super.version++;
    superblock_encode(&super, page);
    sim_disk_poke(rig->caches[0], 0, page, PAGE_BYTES);
    assert_int_equal(rig_open(rig), -EPROTONOSUPPORT);
    assert_non_null(strstr(rig->error.text, "newer format"));
    rig_free(rig);
}

TEST(a_missing_device_costs_only_its_blocks_until_it_is_back)
{
    struct rig *rig = started((struct rig_shape){.caches = 2}, WRITE_POLICY_WB);
    put_all(rig, 0, 20, 8);
    for (int is_missing = 1; is_missing >= 0; is_missing--) {
        unsigned errors = 0;
        assert_int_equal(rig_stop(rig), 0);
        rig->unlisted[0] = is_missing;
        assert_int_equal(rig_start(rig), 0);
        for (uint64_t block = 0; block < 20; block++) {
            int value = get(rig, 0, block);
            assert_true(value == 8 || value == -EIO);
            errors += value < 0;
        }
        assert_in_range(errors, is_missing, is_missing * 19);
        assert_int_equal(rig_status(rig, 0).lost_bytes, errors * BLOCK);
    }
    rig_free(rig);
}

static unsigned count_lost(struct rig *rig)
{
    unsigned lost = 0;
    for (uint64_t block = 0; block < 12; block++) {
        int value = get(rig, 0, block);
        assert_true(value == 8 || value == -EIO);
        lost += value < 0;
    }
    return lost;
}

static void crash_and_count_lost(void *context)
{
    struct rig *rig = context;
    for (enum crash crash = CRASH_PROCESS; crash <= CRASH_POWER; crash++) {
        struct rig *after = rig_after(rig, crash, rig->sim.now_ns);
        assert_int_equal(rig_start(after), 0);
        assert_int_equal(count_lost(after), 6);
        rig_free(after);
    }
}

TEST(a_retired_device_keeps_its_lost_blocks_lost_through_a_crash_at_any_step)
{
    struct rig *rig = started((struct rig_shape){.caches = 2}, WRITE_POLICY_WB);
    struct outcome retired = {0};
    rig->params.settings.placement = PLACEMENT_ROUND_ROBIN;
    engine_configure(rig->engine, &rig->params.settings);
    put_all(rig, 0, 12, 8);
    assert_int_equal(flush(rig, 0), 0);
    rot_all_slots(rig);
    rig->caches[1]->on_change = crash_and_count_lost;
    rig->caches[1]->context = rig;
    engine_retire_device(rig->engine, &rig->caches[0]->device, outcome_set, &retired);
    assert_int_equal(rig_wait(rig, &retired), 0);
    uint64_t requests = rig->caches[0]->reads + rig->caches[0]->writes;
    assert_int_equal(cache_status(rig).devices[0].state, CACHE_DEVICE_MISSING);
    assert_int_equal(count_lost(rig), 6);
    assert_int_equal(put(rig, 0, 20, 1) | flush(rig, 0), 0);
    assert_int_equal(rig->caches[0]->reads + rig->caches[0]->writes, requests);
    rig_free(rig);
}

static void lose_power_and_open(void *context)
{
    struct rig *rig = context;
    for (uint64_t seed = 0; seed < 4; seed++) {
        struct rig *after = rig_after(rig, CRASH_POWER, rig->random + seed);
        assert_int_equal(rig_open(after), 0);
        rig_free(after);
    }
}

static void die_and_open(void *context)
{
    for (uint64_t seed = 0; seed < 4; seed++) {
        struct rig *after = rig_after(context, CRASH_PROCESS, seed);
        after->caches[0]->on_change = lose_power_and_open;
        after->caches[0]->context = after;
        assert_int_equal(rig_open(after), 0);
        rig_free(after);
    }
}

TEST(a_death_and_then_a_power_loss_at_every_step_of_formatting)
{
    struct rig *rig = rig_new((struct rig_shape){.slots = 8, .disk_bytes = BLOCK});
    rig->caches[0]->on_change = die_and_open;
    rig->caches[0]->context = rig;
    assert_int_equal(rig_open(rig), 0);
    rig_free(rig);
}

TEST(a_journal_in_the_rescue_file_is_found_when_the_ssd_points_there_too)
{
    struct rig *rig = started((struct rig_shape){.has_rescue = true}, WRITE_POLICY_WB);
    rig->params.settings.error_limit = 1;
    engine_configure(rig->engine, &rig->params.settings);
    put_all(rig, 0, 1, 1);
    rot_all_slots(rig);
    assert_int_equal(get(rig, 0, 0), -EIO);
    rig->caches[0]->faults.flush_error = -EIO;
    assert_int_equal(flush(rig, 0), -EIO);
    assert_int_equal(cache_status(rig).journal, JOURNAL_ON_RESCUE);
    rig = crashed(rig, CRASH_PROCESS);
    assert_int_equal(rig_start(rig), 0);
    assert_int_equal(get(rig, 0, 0), -EIO);
    rig_free(rig);
}

TEST(a_failed_sync_of_data_fails_every_waiting_flush_and_brings_nothing_old_back)
{
    struct rig *rig = started((struct rig_shape){.caches = 3}, WRITE_POLICY_WB);
    struct rig_request flushes[2];
    rig->params.settings.placement = PLACEMENT_ROUND_ROBIN;
    engine_configure(rig->engine, &rig->params.settings);
    put_all(rig, 0, 12, 1);
    assert_int_equal(flush(rig, 0), 0);
    put_all(rig, 0, 12, 2);
    /* The first two hold the journal. */
    rig->caches[2]->faults.flush_error = -EIO;
    sim_disk_set_hung(rig->disks[0], true);
    for (size_t i = 0; i < 2; i++)
        rig_submit(rig, 0, &flushes[i], (struct request){.type = REQUEST_FLUSH});
    int first = rig_wait(rig, &flushes[0].outcome), second = rig_wait(rig, &flushes[1].outcome);
    assert_int_equal(flush(rig, 0), 0);
    for (uint64_t seed = 0; seed < 20; seed++) {
        struct rig *after = rig_after(rig, CRASH_POWER, seed);
        assert_int_equal(rig_start(after), 0);
        for (uint64_t block = 0; block < 12; block++)
            assert_int_not_equal(get(after, 0, block), 1);
        rig_free(after);
    }
    assert_true(first == -EIO && second == -EIO);
    rig_free(rig);
}

struct retried_rewrite {
    struct rig *rig;
    uint64_t blocks, generation;
    unsigned crashes;
    bool wants_commits;
};

static uint64_t newest_generation(const struct sim_disk *ssd)
{
    uint64_t newest = 0;
    for (unsigned copy = 0; copy < SUPERBLOCK_COPIES; copy++) {
        struct superblock super;
        if (superblock_decode(ssd->current + copy * SUPERBLOCK_STRIDE, &super) == 0)
            newest = max_u64(newest, super.generation);
    }
    return newest;
}

/* The second SSD fails once to start a rewrite, and for good when a superblock names the new log.
 */
static void fail_twice_and_crash(void *context)
{
    struct retried_rewrite *test = context;
    struct rig *rig = test->rig;
    if (test->wants_commits)
        store_request_commit(rig->engine->store);
    if (newest_generation(rig->caches[0]) == test->generation) {
        if (rig->engine->info->members[1].errors)
            rig->caches[1]->faults.flush_error = 0;
        return;
    }
    rig->caches[1]->faults.flush_error = -EIO;
    for (enum crash crash = CRASH_PROCESS; crash <= CRASH_POWER; crash++) {
        struct rig *after = rig_after(rig, crash, test->crashes++);
        /* Its copy of the log would hide a hole in the other's. */
        after->unlisted[1] = true;
        assert_int_equal(rig_start(after), 0);
        assert_in_range(rig_status(after, 0).dirty_bytes / BLOCK, test->blocks, test->blocks + 1);
        rig_free(after);
    }
}

static void crash_in_a_retried_rewrite(uint64_t blocks, bool wants_commits, uint64_t seed)
{
    struct rig *rig = started((struct rig_shape){.seed = seed,
                                                 .caches = 2,
                                                 .clients = 1,
                                                 .slots = 3 * blocks,
                                                 .disk_bytes = (blocks + 1) * BLOCK,
                                                 .journal_bytes = MIB},
                              WRITE_POLICY_WB);
    put_all(rig, 0, blocks, 1);
    assert_int_equal(flush(rig, 0) | put(rig, 0, blocks, 1), 0);
    struct retried_rewrite test = {.rig = rig,
                                   .blocks = blocks,
                                   .generation = newest_generation(rig->caches[0]),
                                   .wants_commits = wants_commits};
    rig->caches[0]->on_change = fail_twice_and_crash;
    rig->caches[0]->context = &test;
    rig->caches[1]->faults.flush_error = -EIO;
    flush(rig, 0);
    assert_true(rig->engine->info->members[1].failed && test.crashes > 0);
    rig_free(rig);
}

TEST(a_retried_rewrite_leaves_no_marker_of_the_attempt_before)
{
    for (uint64_t seed = 0; seed < 8; seed++)
        crash_in_a_retried_rewrite(10, true, seed);
}

TEST(a_retried_rewrite_of_many_pages_tears_no_hole_in_the_attempt_before)
{
    crash_in_a_retried_rewrite(2100, false, 0);
}

/* A read may find a block bad between two attempts, so its entry has to be written all at once. */
TEST(no_entry_of_a_rewrite_crosses_a_sector)
{
    for (size_t length = 0; length <= RECORD_UNIT; length += RECORD_UNIT) {
        struct rig *rig =
            started((struct rig_shape){.block_bytes = 64 * KIB, .slots = 64, .disk_bytes = 2 * MIB},
                    WRITE_POLICY_WB);
        struct disk_record disk = *client_record(rig->clients[0]);
        memset(disk.locator, 'x', length);
        client_set_record(rig->clients[0], &disk);
        for (uint64_t i = 0; i < 20; i++)
            assert_int_equal(put(rig, 0, 16 * i, 1), 0);
        assert_int_equal(rig_stop(rig), 0);
        const uint8_t *ssd = rig->caches[0]->current;
        struct superblock super;
        assert_int_equal(superblock_decode(ssd, &super), 0);
        unsigned entries = 0;
        for (uint64_t at = super.log.start; at < super.log.end;) {
            struct record record = {.disk = &disk};
            uint32_t bytes = record_decode(ssd + JOURNAL_OFFSET + at % RIG_JOURNAL_BYTES,
                                           super.block_bytes, super.log.nonce, at, &record);
            assert_true(bytes > 0);
            entries += record.type == RECORD_PUT;
            assert_true(record.type != RECORD_PUT || at % SECTOR_BYTES + bytes <= SECTOR_BYTES);
            at += bytes;
        }
        assert_int_equal(entries, 20);
        rig_free(rig);
    }
}

/* The simulated loop ends the test if it turns for long without the time moving on. */
TEST(a_drain_of_blocks_on_a_missing_device_waits_idly_for_a_write_in_flight)
{
    struct rig *rig = started((struct rig_shape){.caches = 2}, WRITE_POLICY_WB);
    put_all(rig, 0, 16, 1);
    assert_int_equal(rig_stop(rig), 0);
    rig->unlisted[rig->caches[0]->written_bytes < rig->caches[1]->written_bytes] = true;
    assert_int_equal(rig_start(rig), 0);
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    client_set_plan(rig->clients[0], &plan);
    assert_int_equal(rig_call(rig, 0, client_drain), -EBADMSG);

    uint8_t data[BLOCK] = {1};
    struct rig_request write;
    uint64_t writes = rig->caches[0]->writes + rig->caches[1]->writes;
    rig_submit(rig, 0, &write,
               (struct request){
                   .type = REQUEST_WRITE, .offset = 20 * BLOCK, .length = BLOCK, .data = data});
    while (rig->caches[0]->writes + rig->caches[1]->writes == writes)
        rig->sim.loop.turn(&rig->sim.loop);
    assert_int_equal(rig_call(rig, 0, client_drain), -EBADMSG);
    assert_int_equal(rig_wait(rig, &write.outcome), 0);
    rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_drain_of_blocks_on_a_missing_device_waits_idly_for_a_write_in_flight),
        cmocka_unit_test(rot_gives_the_disks_data_or_an_error_that_outlasts_a_crash),
        cmocka_unit_test(an_ssd_that_stops_writing_is_drained_and_passed_and_brings_nothing_back),
        cmocka_unit_test(a_full_disk_keeps_dirty_data_and_work_resumes),
        cmocka_unit_test(a_failed_fsync_is_written_again_or_reported),
        cmocka_unit_test(rot_in_the_committed_journal_is_not_taken_for_its_end),
        cmocka_unit_test(a_death_and_then_a_power_loss_at_every_step_of_formatting),
        cmocka_unit_test(a_journal_in_the_rescue_file_is_found_when_the_ssd_points_there_too),
        cmocka_unit_test(
            a_failed_sync_of_data_fails_every_waiting_flush_and_brings_nothing_old_back),
        cmocka_unit_test(a_retried_rewrite_leaves_no_marker_of_the_attempt_before),
        cmocka_unit_test(a_retried_rewrite_of_many_pages_tears_no_hole_in_the_attempt_before),
        cmocka_unit_test(no_entry_of_a_rewrite_crosses_a_sector),
        cmocka_unit_test(a_listed_clean_block_never_hides_a_dirty_one),
        cmocka_unit_test(one_superblock_is_enough_and_a_newer_one_is_refused),
        cmocka_unit_test(a_retired_device_keeps_its_lost_blocks_lost_through_a_crash_at_any_step),
        cmocka_unit_test(a_missing_device_costs_only_its_blocks_until_it_is_back),
    };
    log_set_level(LOG_LEVEL_SILENT);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
