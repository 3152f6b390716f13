/* A case for each partitioner, with the expected plan worked out from its paper in the comment. */
#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "policy/scheme.h"
#include "unit.h"

#define BLOCK UINT64_C(4096)

static struct planned_client clients[2];
static struct plan_input input;
static struct planner *planner;

static void begin(const char *partitioner, uint64_t capacity_bytes)
{
    if (planner)
        planner_free(planner);
    planner = planner_new();
    for (uint16_t id = 0; id < 2; id++)
        clients[id] = (struct planned_client){.id = id, .settings = CLIENT_DEFAULT_SETTINGS};
    input = (struct plan_input){
        policy_default_settings(), capacity_bytes, BLOCK, false, clients, .count = 2};
    input.settings.partitioner = partitioner_find(partitioner);
    input.settings.min_blocks = 0;
    planner_plan(planner, &input);
    input.ends_epoch = true;
}

static void loop(uint16_t client, uint64_t first, uint64_t blocks, unsigned passes, bool is_write)
{
    for (uint64_t i = 0; i < blocks * passes; i++)
        planner_observe(planner, &(struct sample){0, (first + i % blocks) * BLOCK, BLOCK, client,
                                                  .is_write = is_write});
}

static void expect_quotas(uint64_t first, uint64_t second)
{
    planner_plan(planner, &input);
    assert_int_equal(clients[0].plan.quota_blocks, first);
    assert_int_equal(clients[1].plan.quota_blocks, second);
}

/* A digit for each bin: how many requests it gets. */
static void heat(uint16_t client, const char *requests)
{
    for (uint64_t bin = 0; requests[bin]; bin++)
        loop(client, bin * 256, 1, (unsigned)(requests[bin] - '0'), false);
}

static void expect_bins(const char *first, const char *second)
{
    planner_plan(planner, &input);
    for (size_t i = 0; i < 2; i++) {
        char bins[16] = "";
        INVARIANT(clients[i].plan.bin_count < sizeof(bins));
        for (size_t j = 0; j < clients[i].plan.bin_count; j++)
            bins[j] = (char)('0' + clients[i].plan.bins[j]);
        assert_string_equal(bins, i ? second : first);
    }
}

/* Weights 3 and 1 in 400 blocks; hybrid reserves half, and the other 200 are common. */
TEST(shared_static_and_hybrid)
{
    static const struct {
        const char *name;
        uint64_t first, second, second_limit;
    } cases[] = {{"shared", 0, 0, 400}, {"static", 300, 100, 100}, {"hybrid", 150, 50, 250}};
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        begin(cases[i].name, 400 * BLOCK);
        clients[0].settings.weight = 3;
        expect_quotas(cases[i].first, cases[i].second);
        assert_int_equal(clients[1].plan.limit_blocks, cases[i].second_limit);
    }
}

static void play_ecis_example(void)
{
    for (const char *request = "W1R2R1W3R4W5W2"; *request; request += 2)
        loop(0, (uint64_t)request[1], 1, 1, request[0] == 'W');
}

/* The paper's figure 5: TRD 4 asks for five blocks, and URD 1 for two. */
TEST(eci_and_centaur_on_the_papers_example)
{
    for (int is_eci = 0; is_eci < 2; is_eci++) {
        begin(is_eci ? "eci" : "centaur", 100 * BLOCK);
        play_ecis_example();
        expect_quotas(is_eci ? 2 : 5, 0);
    }
}

/* Greedy would give 10 blocks for a hit ratio of 0.5, and then lack the 95 that give 0.9. */
TEST(eci_takes_the_larger_step_and_judges_writes_anew)
{
    begin("eci", 100 * BLOCK);
    loop(0, 0, 10, 2, false);
    loop(1, 0, 95, 10, false);
    expect_quotas(0, 95);
    loop(0, 0, 10, 1, true);
    expect_quotas(0, 95);
    assert_int_equal(clients[0].plan.write_policy, WRITE_POLICY_RO);
    loop(0, 0, 10, 2, false);
    planner_plan(planner, &input);
    assert_int_equal(clients[0].plan.write_policy, WRITE_POLICY_WB);
}

/*
 * Algorithm 3 sees one interval's trace. In figure 5 that has one overwrite among seven requests,
 * however often it is repeated. Across epochs all four writes overwrite, and 4/7 is over a half.
 */
TEST(eci_without_history_judges_each_epoch_alone)
{
    for (int has_history = 0; has_history < 2; has_history++) {
        begin("eci", 100 * BLOCK);
        input.settings.history = has_history ? 0.5 : 0;
        planner_plan(planner, &input);
        for (int epoch = 0; epoch < 2; epoch++) {
            play_ecis_example();
            expect_quotas(has_history && epoch ? 5 : 2, 0);
        }
        assert_int_equal(clients[0].plan.write_policy,
                         has_history ? WRITE_POLICY_RO : WRITE_POLICY_WB);
        assert_non_null(strstr(clients[0].reason, has_history ? "; 57% of" : "; 14% of"));
    }
}

/* Working sets of 60 and 180 fit in 300; in 120 each gets half of its own. */
TEST(wss)
{
    begin("wss", 300 * BLOCK);
    loop(0, 0, 60, 3, true);
    loop(1, 0, 180, 3, false);
    expect_quotas(60, 180);
    input.capacity_bytes = 120 * BLOCK;
    expect_quotas(30, 90);
}

/* Only one loop of 60 fits. Utility is 1/2 x 1 x 120 accesses against 4/5 x 1/6 x 1800. */
TEST(vcacheshare)
{
    begin("vcacheshare", 100 * BLOCK);
    loop(0, 0, 60, 2, false);
    loop(1, 0, 60, 5, false);
    loop(1, 1000, 1500, 1, true);
    expect_quotas(0, 60);
}

/* Blocks used more than once: 30 of the first client's 230, and none of the second's. */
TEST(cloudcache)
{
    begin("cloudcache", 100 * BLOCK);
    loop(0, 0, 30, 2, false);
    loop(0, 100, 200, 1, false);
    loop(1, 0, 80, 1, false);
    expect_quotas(30, 0);
}

/* Equation 3.1 gives equal clients equal shares; solver.c has an unequal case. */
TEST(fair)
{
    begin("fair", 90 * BLOCK);
    loop(0, 0, 64, 4, false);
    loop(1, 0, 64, 4, false);
    expect_quotas(45, 45);
}

/* With Lmax the disk's mean, misses may be 0.95 x 0.05 / (1/e) = 12.9%: 10 passes do, 5 do not. */
TEST(slo)
{
    for (unsigned passes = 5; passes <= 10; passes += 5) {
        begin("slo", 100 * BLOCK);
        clients[0].settings.latency_target_ns = 7671000;
        loop(0, 0, 70, passes, false);
        expect_quotas(passes == 10 ? 70 : 50, passes == 10 ? 30 : 50);
        assert_int_equal(clients[0].misses_target, passes == 5);
    }
}

/* The first client loops ten times over 70 blocks, above 64 blocks of RAM and 98 of SSD. */
static void begin_two_levels(bool is_exclusive)
{
    begin("two-level", 98 * BLOCK);
    input.ram_bytes = 64 * BLOCK;
    input.ram_is_exclusive = is_exclusive;
    loop(0, 0, 70, 10, false);
}

static void expect_ram(uint64_t first, uint64_t second)
{
    assert_int_equal(clients[0].plan.ram_blocks, first);
    assert_int_equal(clients[1].plan.ram_blocks, second);
}

/*
 * Equation 4.1 gives equal clients 32 blocks of RAM each, of which 21 keep reused blocks. As under
 * slo, the target takes 70 in all (4.3), so the SSD gives 70 - 21 (4.4). Only with both levels do
 * two such targets fit.
 */
TEST(two_level_makes_up_each_target_on_the_ssd)
{
    for (int is_exclusive = 0; is_exclusive < 2; is_exclusive++) {
        begin_two_levels(is_exclusive);
        loop(1, 0, 70, 10, false);
        clients[0].settings.latency_target_ns = clients[1].settings.latency_target_ns = 7671000;
        expect_quotas(is_exclusive ? 49 : 70, is_exclusive ? 49 : 28);
        expect_ram(32, 32);
        assert_false(clients[0].misses_target);
        assert_int_equal(clients[1].misses_target, !is_exclusive);
    }
}

/* A scan has M* = 0, so beta = 0. With no target each gets 140 / 2 in all: 42 + 28, and 0 + 70. */
TEST(two_level_divides_both_levels_equally_without_targets)
{
    begin_two_levels(true);
    loop(1, 0, 500, 1, false);
    expect_quotas(28, 70);
    expect_ram(64, 0);
    input.ram_bytes = 0;
    expect_quotas(49, 49);
    expect_ram(0, 0);
}

/* 70 - 84 is negative, so the SSD gives nothing. A client's min and max are about the SSD alone. */
TEST(two_level_when_ram_alone_meets_the_target)
{
    begin_two_levels(true);
    input.ram_bytes = 128 * BLOCK;
    input.settings.lend = false;
    clients[0].settings.latency_target_ns = 7671000;
    expect_quotas(0, 98);
    expect_ram(128, 0);
    assert_int_equal(clients[0].plan.limit_blocks, 1);
    clients[0].settings.min.bytes = 10 * BLOCK;
    clients[1].settings.max.bytes = 60 * BLOCK;
    clients[1].settings.max.share = 0;
    expect_quotas(10, 60);
}

/* One bin fits. Equation 20 cools 9 requests to 9, 7.9 and 6.75, and then 7 fresh ones win. */
TEST(vfrm)
{
    begin("vfrm", 2 * MIB);
    heat(0, "9");
    expect_bins("0", "");
    heat(0, "07");
    expect_bins("0", "");
    expect_bins("0", "");
    begin("vfrm", 2 * MIB);
    heat(0, "9");
    expect_bins("0", "");
    expect_bins("0", "");
    heat(1, "7");
    expect_bins("", "0");
}

/* Four bins: a private one each, however cold, and the two hottest of the rest. */
TEST(g1_vfrm)
{
    begin("g1-vfrm", 5 * MIB);
    heat(0, "98765");
    heat(1, "12");
    expect_bins("012", "1");
}

/* Two bins by all-time counts (9, 8) and two by the last epoch's (3, 2), whoever owns them. */
TEST(g2_vfrm_and_grem)
{
    for (int is_grem = 0; is_grem < 2; is_grem++) {
        begin(is_grem ? "grem" : "g2-vfrm", 5 * MIB);
        heat(0, "9876");
        heat(1, "1");
        expect_bins("0123", "");
        heat(1, "0123");
        expect_bins("01", "23");
    }
}

/*
 * Eight bins. Both zones get equal hits, so rho = 0.35 and Zs = 8 / 1.35 = 6 (equation 4). Then the
 * working set falls from 8 to 7, which is no burst, and the long-term zone has no hit: Zl = 10%.
 */
TEST(d_grem)
{
    begin("d-grem", 9 * MIB);
    heat(0, "99995555");
    expect_bins("01234567", "");
    heat(0, "11111111");
    expect_bins("01234567", "");
    assert_string_equal(clients[0].reason,
                        "of its 8 known bins of 1 MiB, 2 are kept long and 6 for now");
    heat(0, "00000001");
    heat(1, "111111");
    expect_bins("07", "012345");
}

/* From 2 bins to 7 is a burst (5/7 > 0.6). Six pass 1.2 x the one long-term bin's count: Zs = 6. */
TEST(d_grem_in_a_burst)
{
    begin("d-grem", 9 * MIB);
    heat(0, "99");
    expect_bins("01", "");
    heat(0, "1");
    heat(1, "222222");
    expect_bins("01", "012345");
    assert_string_equal(clients[1].reason,
                        "of its 6 known bins of 1 MiB, 0 are kept long and 6 for now");
}

TEST(min_and_max_hold_under_every_partitioner)
{
    for (size_t i = 0; partitioner_at(i); i++) {
        begin(partitioner_name(partitioner_at(i)), 16 * MIB);
        clients[0].settings.min.bytes = 10 * MIB;
        clients[1].settings.max.share = 0.25;
        loop(1, 0, 3000, 3, false);
        planner_plan(planner, &input);
        assert_in_range(clients[0].plan.quota_blocks, 2560, 4096 - clients[1].plan.quota_blocks);
        assert_in_range(clients[1].plan.limit_blocks, clients[1].plan.quota_blocks, 1024);
    }
}

/* A partitioner that gives each client a block for each request that its state has seen. */
static unsigned live_tallies;

static void *new_tally(void)
{
    live_tallies++;
    return must_calloc(1, sizeof(uint64_t));
}

static void free_tally(void *tally)
{
    live_tallies--;
    free(tally);
}

static bool count_request(void *tally, const struct sample *sample)
{
    (void)sample;
    return ++*(uint64_t *)tally == 3;
}

static void plan_by_tally(struct planning *planning)
{
    for (size_t i = 0; i < planning->count; i++)
        planning->clients[i].plan->quota_blocks = *(uint64_t *)planning->clients[i].state;
}

TEST(a_clients_state_lasts_as_long_as_the_client_and_the_partitioner)
{
    static const struct partitioner tallying = {.name = "tallying",
                                                .plan = plan_by_tally,
                                                .observe = count_request,
                                                .new_client_state = new_tally,
                                                .free_client_state = free_tally};
    begin("auto", 16 * MIB);
    loop(0, 0, 9, 1, false);
    input.settings.partitioner = &tallying;
    expect_quotas(0, 0);
    loop(0, 0, 2, 1, false);
    assert_false(planner_wants_plan(planner));
    loop(1, 0, 4, 1, false);
    assert_true(planner_wants_plan(planner));
    expect_quotas(2, 4);

    clients[1].serial++;
    expect_quotas(2, 0);
    assert_int_equal(live_tallies, 2);
    input.count = 1;
    planner_plan(planner, &input);
    assert_int_equal(live_tallies, 1);
    input.settings.partitioner = partitioner_find("shared");
    planner_plan(planner, &input);
    assert_int_equal(live_tallies, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(shared_static_and_hybrid),
        cmocka_unit_test(eci_and_centaur_on_the_papers_example),
        cmocka_unit_test(eci_takes_the_larger_step_and_judges_writes_anew),
        cmocka_unit_test(eci_without_history_judges_each_epoch_alone),
        cmocka_unit_test(wss),
        cmocka_unit_test(vcacheshare),
        cmocka_unit_test(cloudcache),
        cmocka_unit_test(fair),
        cmocka_unit_test(slo),
        cmocka_unit_test(two_level_makes_up_each_target_on_the_ssd),
        cmocka_unit_test(two_level_divides_both_levels_equally_without_targets),
        cmocka_unit_test(two_level_when_ram_alone_meets_the_target),
        cmocka_unit_test(vfrm),
        cmocka_unit_test(g1_vfrm),
        cmocka_unit_test(g2_vfrm_and_grem),
        cmocka_unit_test(d_grem),
        cmocka_unit_test(d_grem_in_a_burst),
        cmocka_unit_test(min_and_max_hold_under_every_partitioner),
        cmocka_unit_test(a_clients_state_lasts_as_long_as_the_client_and_the_partitioner),
    };
    int failures = cmocka_run_group_tests(tests, NULL, NULL);
    planner_free(planner);
    return failures;
}
