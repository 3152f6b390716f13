/* The curve solver against brute force, and the miss equation against its own curve. */
#include <math.h>

#include "common/random.h"
#include "policy/curves/solver.h"
#include "policy/schemes/miss_equation.h"
#include "unit.h"

#define CURVES 4U

static double brute_force(const struct curve *curves, size_t count, uint64_t capacity)
{
    double best = count ? -INFINITY : 0;
    for (size_t i = 0; count && i < curves->count && curves->steps[i].size <= capacity; i++)
        best = fmax(best, curves->steps[i].value +
                              brute_force(curves + 1, count - 1, capacity - curves->steps[i].size));
    return best;
}

TEST(the_solver_equals_brute_force)
{
    static struct curve curves[CURVES];
    for (uint64_t seed = 0; seed < 1000; seed++) {
        uint64_t random = seed, capacity = 40 + random_below(&random, 600), sizes[CURVES],
                 total = 0;
        double value = 0;
        for (struct curve *curve = curves; curve < curves + CURVES; curve++) {
            curve->count = 1 + random_below(&random, 6);
            curve->steps[0] = (struct step){random_below(&random, 10), 0};
            for (size_t i = 1; i < curve->count; i++)
                curve->steps[i] =
                    (struct step){curve->steps[i - 1].size + 1 + random_below(&random, 120),
                                  curve->steps[i - 1].value + (double)random_below(&random, 50)};
        }
        solve_curves(curves, CURVES, capacity, sizes);
        for (size_t i = 0; i < CURVES; i++) {
            total += sizes[i];
            value += curve_at(&curves[i], sizes[i]);
        }
        assert_true(total <= capacity && value == brute_force(curves, CURVES, capacity));
    }
}

TEST(the_miss_equation_is_recovered_from_its_curve)
{
    static struct curve curve = {.count = 641};
    struct miss_equation truth = {640, 0.1, 320, 0.15};
    /* At 160 blocks H = 1 + 960 / 480 = 3, so P = (3 + sqrt 5) / 2 * 0.25 - 0.15. */
    assert_float_equal(miss_equation_at(&truth, 160), 0.50451, 1e-4);
    for (uint64_t size = 0; size < curve.count; size++)
        curve.steps[size] = (struct step){size, 1 - miss_equation_at(&truth, (double)size)};
    struct miss_equation found = miss_equation_fit(&curve, 640);
    assert_float_equal(found.overhead, 320, 10);
    assert_float_equal(found.convexity, 0.15, 0.01);
}

/* Equation 3.1: the betas are as (1 + 1) * 150 to (2 + 1) * 300, and M + sum(Mb) = 400. */
TEST(fair_shares_follow_the_surveys_equation)
{
    double shares[2];
    miss_equation_shares((struct miss_equation[]){{100, 0.1, 50, 0.1}, {200, 0.2, 100, 0.4}},
                         (double[]){1, 1}, 2, 250, shares);
    assert_float_equal(shares[0], 50, 1e-3);
    assert_float_equal(shares[1], 200, 1e-3);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_solver_equals_brute_force),
        cmocka_unit_test(the_miss_equation_is_recovered_from_its_curve),
        cmocka_unit_test(fair_shares_follow_the_surveys_equation),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
