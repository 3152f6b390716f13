/* ARA's predictor and its number of candidates (Tai's dissertation, 3.2.2), worked by hand. */
#include <math.h>

#include "common/random.h"
#include "engine/space/bursts.h"
#include "engine/space/placement.h"
#include "unit.h"

#define QUIET_NS 10000
#define BURST_NS 100

static struct burst_predictor predictor;
static uint64_t now_ns, random_state;

static void begin(void)
{
    predictor = (struct burst_predictor){0};
    now_ns = NS_PER_S;
    random_state = 1;
}

static bool arrive(unsigned count, uint64_t gap_ns)
{
    bool is_on = false;
    while (count--)
        is_on = bursts_note_arrival(&predictor, now_ns += gap_ns);
    return is_on;
}

/* Gives how many of these Poisson arrivals were taken for part of a burst. */
static unsigned arrive_at_random(unsigned count, double mean_ns)
{
    unsigned in_burst = 0;
    while (count--) {
        double chance = (double)(1 + random_below(&random_state, MIB)) / MIB;
        in_burst += arrive(1, (uint64_t)(-log(chance) * mean_ns));
    }
    return in_burst;
}

/*
 * Equation 2. The gaps 3, 3, 3, 3, 1, 1, 1, 1 have the mean 2 and the variance 1, so SCV is 1/4.
 * Their correlations are 5/8, 2/8 and then negative, so I = (1 + 2 x 7/8) / 4 = 11/16.
 */
TEST(the_index_of_dispersion)
{
    begin();
    arrive(5, 3);
    assert_true(bursts_dispersion(&predictor, 4) == 0);
    arrive(4, 1);
    assert_true(bursts_dispersion(&predictor, 8) == 11.0 / 16);
    arrive(8, 0);
    assert_true(bursts_dispersion(&predictor, 8) == 0);
}

/* Figure 6(a): of five windows, only the second and the fourth have both phases and a large I. */
TEST(a_window_with_both_phases_starts_or_ends_a_burst)
{
    static const struct {
        uint64_t first_half_ns, second_half_ns;
        bool is_on;
    } windows[] = {{QUIET_NS, QUIET_NS, false},
                   {QUIET_NS, BURST_NS, true},
                   {BURST_NS, BURST_NS, true},
                   {BURST_NS, QUIET_NS, false},
                   {QUIET_NS, QUIET_NS, false}};
    begin();
    for (size_t i = 0; i < ARRAY_LENGTH(windows); i++) {
        arrive(BURST_WINDOW_MIN / 2, windows[i].first_half_ns);
        assert_int_equal(arrive(BURST_WINDOW_MIN / 2, windows[i].second_half_ns), windows[i].is_on);
        assert_int_equal(bursts_dispersion(&predictor, BURST_WINDOW_MIN) > 4, i == 1 || i == 3);
    }
}

/* The phase changes between two windows of m requests. Each has I = 0, and only 2m show it. */
TEST(the_window_doubles_when_it_would_miss_a_change)
{
    begin();
    assert_false(arrive(BURST_WINDOW_MAX, QUIET_NS));
    for (int is_burst = 1; is_burst >= 0; is_burst--) {
        uint64_t gap_ns = is_burst ? BURST_NS : QUIET_NS;
        assert_int_equal(arrive(BURST_WINDOW_MIN, gap_ns), is_burst);
        assert_true(bursts_dispersion(&predictor, BURST_WINDOW_MIN) == 0);
        assert_int_equal(predictor.window, 2 * BURST_WINDOW_MIN);
        assert_int_equal(arrive(BURST_WINDOW_MAX, gap_ns), is_burst);
        assert_int_equal(predictor.window, BURST_WINDOW_MIN);
    }
}

TEST(poisson_arrivals_are_no_burst)
{
    begin();
    assert_in_range(arrive_at_random(1000000, QUIET_NS), 0, 50000);
}

/* Figure 6(c). The phases are no multiple of the window, so they change at every place in it. */
TEST(the_prediction_follows_random_phases)
{
    unsigned in_quiet = 0, in_burst = 0;
    begin();
    for (unsigned phase = 0; phase < 100; phase++) {
        in_quiet += arrive_at_random(1000, QUIET_NS);
        in_burst += arrive_at_random(1001, BURST_NS);
    }
    assert_in_range(in_quiet, 0, 10000);
    assert_in_range(in_burst, 90000, 100100);
}

/* Figure 7: K is half of N, rounded up. Section 3.3 finds 4 best for 8. */
TEST(a_burst_is_spread_over_the_better_half)
{
    static const unsigned cases[][2] = {{1, 1}, {2, 1}, {3, 2}, {4, 2}, {8, 4}, {16, 8}};
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++)
        assert_int_equal(placement_burst_candidates(cases[i][0]), cases[i][1]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_index_of_dispersion),
        cmocka_unit_test(a_window_with_both_phases_starts_or_ends_a_burst),
        cmocka_unit_test(the_window_doubles_when_it_would_miss_a_change),
        cmocka_unit_test(poisson_arrivals_are_no_burst),
        cmocka_unit_test(the_prediction_follows_random_phases),
        cmocka_unit_test(a_burst_is_spread_over_the_better_half),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
