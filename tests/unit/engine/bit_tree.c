/* The set of numbers, against a sorted array. */
#include "engine/base/bit_tree.h"

#include "common/random.h"
#include "unit.h"

#define CANDIDATES 40U

static uint64_t lowest_from(const uint64_t *numbers, const bool *is_member, uint64_t from)
{
    for (unsigned i = 0; i < CANDIDATES; i++)
        if (is_member[i] && numbers[i] >= from)
            return numbers[i];
    return BIT_TREE_NONE;
}

static void check_size(uint32_t size, uint64_t random)
{
    struct bit_tree tree;
    uint64_t numbers[CANDIDATES], stretch = size / CANDIDATES;
    bool is_member[CANDIDATES] = {false};
    bit_tree_init(&tree, size);
    for (unsigned i = 0; i < CANDIDATES; i++)
        numbers[i] = i * stretch + random_below(&random, stretch);
    numbers[0] = 0;
    numbers[CANDIDATES - 1] = size - 1;
    for (unsigned step = 0, count = 0; step < 2000; step++) {
        uint64_t i = random_below(&random, CANDIDATES);
        (is_member[i] ? bit_tree_remove : bit_tree_add)(&tree, numbers[i]);
        is_member[i] = !is_member[i];
        count = is_member[i] ? count + 1 : count - 1;
        assert_int_equal(tree.count, count);
        uint64_t starts[] = {0, numbers[i], numbers[i] + 1, random_below(&random, size)};
        for (unsigned j = 0; j < ARRAY_LENGTH(starts); j++)
            assert_int_equal(bit_tree_next(&tree, starts[j]),
                             lowest_from(numbers, is_member, starts[j]));
    }
    bit_tree_destroy(&tree);
}

TEST(the_next_member_is_found_at_sizes_around_every_level)
{
    for (unsigned shift = 6; shift <= 30; shift += 6)
        for (uint32_t size = (1U << shift) - 1; size <= (1U << shift) + 1; size++)
            check_size(size, size);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_next_member_is_found_at_sizes_around_every_level),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
