/* What the engine does while all is well. */
#include "common/random.h"
#include "engine/core/client.h"
#include "guest_io.h"

/* The blocks are letters; gives an 'h' or a '.' for each. */
static void expect_hits(enum eviction eviction, uint64_t slots, const char *blocks,
                        const char *hits)
{
    struct rig *rig = started((struct rig_shape){.slots = slots}, WRITE_POLICY_WB);
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    char seen[32] = "";
    plan.eviction = eviction;
    client_set_plan(rig->clients[0], &plan);
    for (size_t i = 0; blocks[i]; i++) {
        uint64_t before = rig->disks[0]->reads;
        assert_int_equal(get(rig, 0, (uint64_t)blocks[i]), 0);
        seen[i] = rig->disks[0]->reads == before ? 'h' : '.';
    }
    assert_string_equal(seen, hits);
    rig_free(rig);
}

TEST(each_eviction_policy_keeps_what_its_paper_says)
{
    expect_hits(EVICTION_LRU, 3, "abcadab", "...h.h.");
    expect_hits(EVICTION_FIFO, 3, "abcadba", "...h.h.");
    expect_hits(EVICTION_FIFO, 3, "abcada", "...h..");
    /* A scan pushes out all under LRU, and only what was used once under the others. */
    expect_hits(EVICTION_LRU, 4, "aaabbbcdefghab", ".hh.hh........");
    expect_hits(EVICTION_ARC, 4, "aaabbbcdefghab", ".hh.hh......hh");
    expect_hits(EVICTION_CAR, 4, "aaabbbcdefghab", ".hh.hh......hh");
    expect_hits(EVICTION_S3FIFO, 4, "aaabbbcdefghab", ".hh.hh......hh");
}

TEST(a_partial_write_reads_nothing_and_neighbours_merge)
{
    static uint8_t data[256 * KIB];
    struct rig *rig = started((struct rig_shape){.slots = 1024}, WRITE_POLICY_WB);
    uint64_t ssd_writes = rig->caches[0]->writes;
    assert_int_equal(
        rig_run(rig, 0,
                (struct request){
                    .type = REQUEST_WRITE, .offset = 3584, .length = sizeof(data), .data = data}),
        0);
    assert_in_range(rig->caches[0]->writes - ssd_writes, 2, 5);
    assert_int_equal(rig_call(rig, 0, client_drain), 0);
    assert_int_equal(rig->disks[0]->reads, 0);
    assert_int_equal(rig->disks[0]->writes, 1);
    rig_free(rig);
}

TEST(the_cleaner_bridges_short_gaps_of_clean_cached_blocks_only)
{
    struct rig *rig = started((struct rig_shape){.slots = 1024}, WRITE_POLICY_WB);
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    plan.io_policy.bridge_bytes = 2 * BLOCK;
    client_set_plan(rig->clients[0], &plan);
    put_all(rig, 0, 10, 1);
    assert_int_equal(rig_call(rig, 0, client_drain), 0);
    uint64_t writes = rig->disks[0]->writes, bytes = rig->disks[0]->written_bytes;
    /* A gap that is short, one that is long, and one that is not cached. */
    static const uint64_t dirty[] = {0, 3, 7, 9, 11};
    for (size_t i = 0; i < ARRAY_LENGTH(dirty); i++)
        assert_int_equal(put(rig, 0, dirty[i], 2), 0);
    assert_int_equal(rig_call(rig, 0, client_drain), 0);
    assert_int_equal(rig->disks[0]->writes - writes, 3);
    assert_int_equal(rig->disks[0]->written_bytes - bytes, 8 * BLOCK);
    for (uint64_t block = 0; block < 12; block++)
        assert_int_equal(rig->disks[0]->durable[block * BLOCK], "211211121202"[block] - '0');
    rig_free(rig);
}

TEST(steady_writes_keep_dirty_data_within_its_amount_and_age)
{
    struct rig *rig = started((struct rig_shape){.slots = 100}, WRITE_POLICY_WB);
    for (unsigned i = 0; i < 3000; i++) {
        assert_int_equal(put(rig, 0, random_below(&rig->random, i < 1000 ? 1000 : 20), 1), 0);
        rig_pass_time(rig, i < 1000 ? 0 : NS_PER_S);
        assert_in_range(rig_status(rig, 0).dirty_bytes, 0, 60 * BLOCK);
        if (i == 1100)
            assert_int_equal(put(rig, 0, 500, 77), 0);
        if (i == 1700)
            assert_int_equal(rig->disks[0]->durable[500 * BLOCK], 77);
    }
    rig_free(rig);
}

TEST(a_quota_is_taken_back_from_a_borrower)
{
    struct rig *rig = started((struct rig_shape){.clients = 2, .slots = 100}, WRITE_POLICY_RO);
    struct client_plan plan = rig_plan(WRITE_POLICY_RO);
    plan.quota_blocks = 70;
    client_set_plan(rig->clients[0], &plan);
    for (uint64_t i = 0; i < 470; i++) {
        get(rig, i < 200 || i >= 270, i % 200);
        if (i == 199)
            assert_int_equal(rig_status(rig, 1).used_bytes, 100 * BLOCK);
    }
    assert_int_equal(rig_status(rig, 0).used_bytes, 70 * BLOCK);
    rig_free(rig);
}

TEST(a_clean_cache_is_warm_after_a_stop_and_never_dirty_after_a_crash)
{
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
    put_all(rig, 0, 50, 5);
    assert_int_equal(rig_call(rig, 0, client_drain), 0);
    assert_int_equal(rig_stop(rig), 0);
    assert_int_equal(rig_start(rig), 0);
    assert_int_equal(get(rig, 0, 49), 5);
    assert_int_equal(rig->disks[0]->reads, 0);
    rig = crashed(rig, CRASH_POWER);
    assert_int_equal(rig_start(rig), 0);
    assert_int_equal(rig_call(rig, 0, client_drain), 0);
    assert_int_equal(rig->disks[0]->writes, 0);
    rig_free(rig);
}

TEST(a_hung_disk_and_its_cleaner_hold_up_no_hit_and_no_neighbour)
{
    struct rig *rig = started((struct rig_shape){.clients = 2, .slots = 100}, WRITE_POLICY_WB);
    struct outcome drain = {0};
    put_all(rig, 0, 40, 1);
    sim_disk_set_hung(rig->disks[0], true);
    client_drain(rig->clients[0], outcome_set, &drain);
    put_all(rig, 1, 500, 2);
    assert_int_equal(get(rig, 0, 3), 1);
    assert_int_equal(flush(rig, 0), 0);
    assert_false(drain.done);
    sim_disk_set_hung(rig->disks[0], false);
    assert_int_equal(rig_wait(rig, &drain), 0);
    rig_free(rig);
}

TEST(a_read_during_a_write_around_caches_nothing_stale)
{
    uint8_t data[BLOCK], seen[BLOCK];
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_RO);
    for (int value = 1; value < 100; value++) {
        struct rig_request write, read;
        memset(data, value, BLOCK);
        rig_submit(
            rig, 0, &write,
            (struct request){
                .type = REQUEST_WRITE, .offset = value * BLOCK, .length = BLOCK, .data = data});
        rig_submit(
            rig, 0, &read,
            (struct request){
                .type = REQUEST_READ, .offset = value * BLOCK, .length = BLOCK, .data = seen});
        assert_int_equal(rig_wait(rig, &write.outcome) | rig_wait(rig, &read.outcome), 0);
        assert_int_equal(get(rig, 0, (uint64_t)value), value);
    }
    rig_free(rig);
}

TEST(a_plan_of_bins_loads_them_and_misses_elsewhere_stay_out)
{
    struct rig *rig = started((struct rig_shape){.slots = 600}, WRITE_POLICY_WB);
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    put_all(rig, 0, 10, 4);
    plan.by_bins = true;
    plan.bins = (uint64_t[]){2};
    plan.bin_count = 1;
    client_set_plan(rig->clients[0], &plan);
    rig_pass_time(rig, NS_PER_S);
    assert_int_equal(rig_call(rig, 0, client_drain), 0);
    uint64_t reads = rig->disks[0]->reads;
    assert_int_equal(get(rig, 0, 512) | get(rig, 0, 767) | get(rig, 0, 768) | get(rig, 0, 768), 0);
    assert_int_equal(rig->disks[0]->reads, reads + 2);
    assert_int_equal(get(rig, 0, 9), 4);
    rig_free(rig);
}

TEST(ram_spares_the_ssd_a_block_that_is_used_once)
{
    for (int is_exclusive = 0; is_exclusive < 2; is_exclusive++) {
        struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
        struct client_plan plan = rig_plan(WRITE_POLICY_WB);
        plan.ram_blocks = 16;
        rig->params.settings.ram_bytes = 16 * BLOCK;
        rig->params.settings.ram_is_exclusive = is_exclusive;
        engine_configure(rig->engine, &rig->params.settings);
        client_set_plan(rig->clients[0], &plan);
        for (uint64_t block = 0; block < 500; block++)
            get(rig, 0, block < 2 ? 0 : block);
        assert_int_equal(get(rig, 0, 0), 0);
        assert_int_equal(rig_status(rig, 0).counters.ram_hit_blocks, 2);
        /* The memory of first uses mistakes up to one new block in 64 for a known one. */
        assert_in_range(rig_status(rig, 0).used_bytes / BLOCK, !is_exclusive, 500 / 64);

        /* Blocks that come back are known again, and end up in one level or the other. */
        for (uint64_t block = 400; block < 450; block++)
            get(rig, 0, block);
        uint64_t reads = rig->disks[0]->reads;
        for (uint64_t block = 400; block < 450; block++)
            get(rig, 0, block);
        assert_int_equal(rig->disks[0]->reads, reads);
        assert_in_range(rig_status(rig, 0).ram_used_bytes, BLOCK, 16 * BLOCK);
        assert_int_equal(put(rig, 0, 449, 9), 0);
        assert_int_equal(get(rig, 0, 449), 9);
        rig_free(rig);
    }
}

TEST(no_clean_block_outlives_a_spell_of_being_off)
{
    struct rig *rig = started((struct rig_shape){.seed = 1}, WRITE_POLICY_WB);
    struct client_plan off = rig_plan(WRITE_POLICY_OFF), on = rig_plan(WRITE_POLICY_WB);
    assert_int_equal(get(rig, 0, 1), 0);
    assert_int_equal(put(rig, 0, 2, 7), 0);
    uint64_t reads = rig->disks[0]->reads;
    /* Too short for the cache to have emptied. */
    client_set_plan(rig->clients[0], &off);
    client_set_plan(rig->clients[0], &on);
    assert_int_equal(get(rig, 0, 2), 7);
    assert_int_equal(get(rig, 0, 1), 0);
    assert_int_equal(rig->disks[0]->reads, reads + 1);
    rig_free(rig);
}

TEST(one_eviction_spares_only_so_many_hot_dirty_blocks)
{
    const uint64_t hot = 20000, slots = 2 * hot;
    struct rig *rig = started(
        (struct rig_shape){.slots = slots, .disk_bytes = 192 * MIB, .journal_bytes = 8 * MIB},
        WRITE_POLICY_WB);
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    plan.eviction = EVICTION_CAR;
    client_set_plan(rig->clients[0], &plan);
    put_all(rig, 0, hot, 1);
    for (uint64_t block = 0; block <= slots; block++)
        get(rig, 0, block);
    assert_in_range(rig->clients[0]->map.queues.of[QUEUE_MAIN].count, 1, hot * 9 / 10);
    rig_free(rig);
}

static uint32_t last_run_mib(const uint64_t *order, size_t count, bool overlap)
{
    struct pattern_finder finder = {0};
    struct pattern pattern = {0};
    for (size_t i = 0; i < count; i++)
        pattern = pattern_of(&finder, true, order[i] * MIB, MIB, overlap);
    return pattern.run_bytes / MIB;
}

TEST(a_stream_survives_overtaking_but_a_stride_or_a_loop_is_none)
{
    static const uint64_t overtaken[] = {0, 1, 2, 3, 7, 4, 5, 6, 9, 8, 11, 13, 10, 12, 14};
    static const uint64_t loop[] = {0, 1, 2, 3, 4, 5, 4, 5, 4, 5, 4};
    static const uint64_t stride[] = {0, 1, 2, 3, 8, 13, 18, 23, 28};
    assert_int_equal(last_run_mib(overtaken, ARRAY_LENGTH(overtaken), true),
                     ARRAY_LENGTH(overtaken));
    assert_int_equal(last_run_mib(overtaken, 5, false), 1);
    assert_int_equal(last_run_mib(loop, ARRAY_LENGTH(loop), true), 1);
    assert_int_equal(last_run_mib(stride, ARRAY_LENGTH(stride), true), 1);
}

static void note_recovery(void *context, uint64_t done_bytes, uint64_t total_bytes)
{
    struct byte_range *last = context;
    assert_true(done_bytes > last->offset && (total_bytes == 0 || done_bytes <= total_bytes));
    *last = (struct byte_range){done_bytes, total_bytes};
}

TEST(a_long_recovery_tells_how_far_it_is)
{
    struct rig *rig = started(
        (struct rig_shape){.slots = 40000, .disk_bytes = 128 * MIB, .journal_bytes = 8 * MIB},
        WRITE_POLICY_WB);
    struct byte_range last = {0};
    put_all(rig, 0, 20000, 1);
    rig = crashed(rig, CRASH_PROCESS);
    rig->params.store.recovering = note_recovery;
    rig->params.store.recovering_context = &last;
    assert_int_equal(rig_start(rig), 0);
    assert_in_range(last.length, MIB, last.offset + MIB);
    rig_free(rig);
}

/* It is longer than the log's buffer, and after some stops it wraps around the ring. */
TEST(a_long_list_of_clean_blocks_comes_back_whole)
{
    struct rig *rig = started(
        (struct rig_shape){.slots = 40000, .disk_bytes = 128 * MIB, .journal_bytes = 4 * MIB},
        WRITE_POLICY_WB);
    put_all(rig, 0, 20000, 1);
    assert_int_equal(rig_call(rig, 0, client_drain), 0);
    put_all(rig, 0, 100, 2);
    uint64_t reads = rig->disks[0]->reads;
    for (unsigned stops = 0; stops < 8; stops++) {
        assert_int_equal(rig_stop(rig), 0);
        assert_int_equal(rig_start(rig), 0);
    }
    for (uint64_t block = 0; block < 20000; block++)
        assert_int_equal(get(rig, 0, block), block < 100 ? 2 : 1);
    assert_int_equal(rig->disks[0]->reads, reads);
    rig_free(rig);
}

TEST(a_client_that_loses_all_its_bins_is_written_back_to_the_last_block)
{
    struct rig *rig = started((struct rig_shape){.slots = 1024}, WRITE_POLICY_WB);
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    put_all(rig, 0, 400, 1);
    plan.by_bins = true;
    client_set_plan(rig->clients[0], &plan);
    rig_pass_time(rig, 10 * NS_PER_S);
    assert_int_equal(rig_status(rig, 0).dirty_bytes, 0);
    rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_client_that_loses_all_its_bins_is_written_back_to_the_last_block),
        cmocka_unit_test(each_eviction_policy_keeps_what_its_paper_says),
        cmocka_unit_test(a_partial_write_reads_nothing_and_neighbours_merge),
        cmocka_unit_test(the_cleaner_bridges_short_gaps_of_clean_cached_blocks_only),
        cmocka_unit_test(steady_writes_keep_dirty_data_within_its_amount_and_age),
        cmocka_unit_test(ram_spares_the_ssd_a_block_that_is_used_once),
        cmocka_unit_test(a_quota_is_taken_back_from_a_borrower),
        cmocka_unit_test(a_clean_cache_is_warm_after_a_stop_and_never_dirty_after_a_crash),
        cmocka_unit_test(a_hung_disk_and_its_cleaner_hold_up_no_hit_and_no_neighbour),
        cmocka_unit_test(a_read_during_a_write_around_caches_nothing_stale),
        cmocka_unit_test(no_clean_block_outlives_a_spell_of_being_off),
        cmocka_unit_test(a_stream_survives_overtaking_but_a_stride_or_a_loop_is_none),
        cmocka_unit_test(one_eviction_spares_only_so_many_hot_dirty_blocks),
        cmocka_unit_test(a_long_recovery_tells_how_far_it_is),
        cmocka_unit_test(a_long_list_of_clean_blocks_comes_back_whole),
        cmocka_unit_test(a_plan_of_bins_loads_them_and_misses_elsewhere_stay_out),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
