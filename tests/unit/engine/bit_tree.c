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

/* The sizes lead from the heap to a mapping, and from one mapping to the next. */
TEST(ranges_come_and_go_in_a_tree_that_grows)
{
    static const uint32_t sizes[] = {300, 5000, 10000000, 40000000};
    struct bit_tree tree = {0};
    bool model[5000] = {0};
    uint64_t random = 1;
    for (size_t i = 0; i < ARRAY_LENGTH(sizes); i++) {
        uint64_t size = min_u64(sizes[i], ARRAY_LENGTH(model));
        bit_tree_grow(&tree, sizes[i]);
        for (unsigned step = 0; step < 200; step++) {
            uint64_t first = random_below(&random, size), count = 0, next = BIT_TREE_NONE;
            uint64_t end = min_u64(size, first + random_below(&random, 200));
            bool has_all = true, are_members = random_below(&random, 2);
            for (uint64_t number = first; number < end; number++) {
                has_all &= model[number];
                model[number] = are_members;
            }
            assert_int_equal(bit_tree_has_range(&tree, first, end), has_all);
            bit_tree_set_range(&tree, first, end, are_members);
            for (uint64_t number = size; number-- > 0; count += model[number]) {
                next = model[number] ? number : next;
                assert_int_equal(bit_tree_next(&tree, number), next);
            }
            assert_int_equal(tree.count, count);
        }
    }
    bit_tree_destroy(&tree);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(ranges_come_and_go_in_a_tree_that_grows),
        cmocka_unit_test(the_next_member_is_found_at_sizes_around_every_level),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
