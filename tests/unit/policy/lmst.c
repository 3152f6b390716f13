/* LMST's selection phase (Tai's dissertation, 4.1.2), with each plan worked out in the comment. */
#include "policy/scheme.h"
#include "unit.h"

#define BLOCK UINT64_C(4096)
#define BLOCKS_PER_BIN (BIN_BYTES / BLOCK)
/* The two service levels of the paper's section 4.1.3. */
#define STRICT_NS (1 * NS_PER_MS)
#define LOOSE_NS (20 * NS_PER_MS)

static struct planned_client clients[2];
static struct plan_input input;
static struct planner *planner;

/* The cache has one MiB more than `bins`, as a little of it stays free. */
static void begin(uint64_t bins, uint64_t first_target_ns, uint64_t second_target_ns)
{
    if (planner)
        planner_free(planner);
    planner = planner_new();
    for (uint16_t id = 0; id < 2; id++) {
        clients[id] = (struct planned_client){.id = id, .settings = CLIENT_DEFAULT_SETTINGS};
        clients[id].settings.latency_target_ns = id ? second_target_ns : first_target_ns;
    }
    input = (struct plan_input){.settings = policy_default_settings(),
                                .capacity_bytes = (bins + 1) * MIB,
                                .block_bytes = BLOCK,
                                .clients = clients,
                                .count = 2};
    input.settings.partitioner = partitioner_find("lmst");
    planner_plan(planner, &input);
    input.ends_epoch = true;
}

/* A digit for each bin: how many requests it gets. */
static void use(uint16_t client, const char *requests)
{
    for (uint64_t bin = 0; requests[bin]; bin++)
        for (int i = 0; i < requests[bin] - '0'; i++)
            planner_observe(
                planner,
                &(struct sample){.offset = bin * BIN_BYTES, .length = BLOCK, .client = client});
}

/* Runs an epoch in which the second client makes those requests, and checks its bins after it. */
static void epoch(const char *requests, const char *expected)
{
    char bins[16] = "";
    use(1, requests);
    planner_plan(planner, &input);
    assert_true(clients[1].plan.by_bins);
    INVARIANT(clients[1].plan.bin_count < sizeof(bins));
    for (size_t i = 0; i < clients[1].plan.bin_count; i++)
        bins[i] = (char)('0' + clients[1].plan.bins[i]);
    assert_string_equal(bins, expected);
}

/*
 * Equation 4. Requests of 5, 5 and of 1, 9 both have the mean 5, but deviations of 0 and 4. With
 * the paper's alpha of 0.3 their rates are 5 and 6.2.
 */
TEST(a_bursty_bin_is_hotter_than_a_steady_one_with_the_same_mean)
{
    static const struct {
        double alpha, hot;
        const char *bins;
    } cases[] = {{0.3, 6.19, "1"}, {0.3, 6.21, ""}, {0, 5, ""}};
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        begin(4, 0, LOOSE_NS);
        input.settings.lmst_alpha = cases[i].alpha;
        input.settings.lmst_hot = cases[i].hot;
        epoch("51", "");
        epoch("59", cases[i].bins);
    }
}

/*
 * The thresholds are 6 and 4. Bin 0 gets 8 requests and then none, so its rates are 8, 4 + 0.3 x 4
 * = 5.2 and 2.67 + 0.3 x 3.77 = 3.8. Bin 1 stays at 5, between the thresholds, and never moves up.
 */
TEST(a_bin_between_the_thresholds_stays_where_it_is)
{
    begin(4, 0, LOOSE_NS);
    input.settings.lmst_hot = 6;
    input.settings.lmst_cold = 4;
    epoch("85", "0");
    epoch("05", "0");
    epoch("05", "");
}

/*
 * There is room for one bin. In the second epoch bin 1 has the rate 8 + 0.3 x 1 = 8.3, but bin 0
 * is not cold at 4.5 + 0.3 x 4.5 = 5.85. In the third it is, at 3 + 0.3 x 4.24 = 4.27.
 */
TEST(a_move_up_is_cancelled_until_a_cold_bin_makes_room)
{
    begin(1, 0, LOOSE_NS);
    input.settings.lmst_hot = 6;
    input.settings.lmst_cold = 5;
    epoch("97", "0");
    epoch("09", "0");
    epoch("09", "1");
}

TEST(a_plan_within_an_epoch_moves_nothing)
{
    begin(4, 0, 0);
    epoch("31", "0");
    input.ends_epoch = false;
    for (unsigned i = 0; i < 2 * HEAT_EPOCHS; i++)
        epoch("09", "0");
}

/* Goal 1. Three bins that were used once keep their room, and leave one for four hot bins. */
TEST(strict_data_stays_however_cold_it_is)
{
    begin(4, STRICT_NS, LOOSE_NS);
    assert_false(clients[0].plan.by_bins);
    use(0, "111");
    for (unsigned i = 0; i < 2 * HEAT_EPOCHS; i++) {
        epoch("8988", "1");
        assert_false(clients[0].plan.by_bins);
        assert_int_equal(clients[0].plan.quota_blocks, 3 * BLOCKS_PER_BIN);
    }
    clients[0].settings.latency_target_ns = LOOSE_NS;
    epoch("8988", "0123");
    assert_int_equal(clients[0].plan.quota_blocks, 0);
}

TEST(a_strict_client_that_grows_displaces_the_coolest_bins)
{
    begin(4, STRICT_NS, 0);
    epoch("6978", "0123");
    use(0, "11");
    epoch("6978", "13");
}

TEST(a_strict_client_keeps_what_it_had_before_a_restart)
{
    begin(4, STRICT_NS, 0);
    clients[0].used_blocks = 3 * BLOCKS_PER_BIN;
    input.settings.lend = false;
    epoch("8988", "1");
    assert_int_equal(clients[0].plan.quota_blocks, 3 * BLOCKS_PER_BIN);
    assert_int_equal(clients[0].plan.limit_blocks, 3 * BLOCKS_PER_BIN);
}

/* Each has used 8 MiB, and the cache has 4. */
TEST(strict_clients_that_do_not_fit_share_by_weight)
{
    begin(3, STRICT_NS, STRICT_NS);
    clients[0].settings.weight = 3;
    use(0, "11111111");
    use(1, "99999999");
    planner_plan(planner, &input);
    assert_int_equal(clients[0].plan.quota_blocks, 3 * BLOCKS_PER_BIN);
    assert_int_equal(clients[1].plan.quota_blocks, BLOCKS_PER_BIN);
    assert_string_equal(clients[1].reason,
                        "its target is strict, and the 8.0 MiB that it has used do not all fit");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_bursty_bin_is_hotter_than_a_steady_one_with_the_same_mean),
        cmocka_unit_test(a_bin_between_the_thresholds_stays_where_it_is),
        cmocka_unit_test(a_move_up_is_cancelled_until_a_cold_bin_makes_room),
        cmocka_unit_test(a_plan_within_an_epoch_moves_nothing),
        cmocka_unit_test(strict_data_stays_however_cold_it_is),
        cmocka_unit_test(a_strict_client_that_grows_displaces_the_coolest_bins),
        cmocka_unit_test(a_strict_client_keeps_what_it_had_before_a_restart),
        cmocka_unit_test(strict_clients_that_do_not_fit_share_by_weight),
    };
    int failures = cmocka_run_group_tests(tests, NULL, NULL);
    planner_free(planner);
    return failures;
}
