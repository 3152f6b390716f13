/* The engine itself refuses to change the disk of a read-only client. */
#include <errno.h>

#include "guest_io.h"

static void assert_changes_are_refused(struct rig *rig, uint64_t block)
{
    static const enum request_type types[] = {REQUEST_WRITE, REQUEST_ZERO, REQUEST_TRIM};
    static const unsigned flags[] = {0, REQUEST_FUA, REQUEST_NO_HOLE, REQUEST_FAST_ZERO};
    uint8_t data[BLOCK] = {9};
    for (size_t type = 0; type < ARRAY_LENGTH(types); type++) {
        for (size_t flag = 0; flag < ARRAY_LENGTH(flags); flag++) {
            struct request request = {.type = types[type],
                                      .flags = flags[flag],
                                      .offset = block * BLOCK,
                                      .length = BLOCK,
                                      .data = data};
            assert_int_equal(rig_run(rig, 0, request), -EROFS);
        }
    }
}

TEST(writes_zeroes_and_trims_are_refused_and_change_nothing)
{
    static const enum write_policy policies[] = {WRITE_POLICY_WB, WRITE_POLICY_WT, WRITE_POLICY_RO};
    for (size_t i = 0; i < ARRAY_LENGTH(policies); i++) {
        struct rig *rig = started((struct rig_shape){0}, policies[i]);
        assert_int_equal(put(rig, 0, 3, 1), 0);
        client_set_read_only(rig->clients[0], true);
        assert_changes_are_refused(rig, 3);
        assert_int_equal(get(rig, 0, 3), 1);
        assert_int_equal(flush(rig, 0), 0);
        rig_free(rig);
    }
}

TEST(the_refusal_holds_for_that_client_alone_and_until_it_is_lifted)
{
    struct rig *rig = started((struct rig_shape){.clients = 2}, WRITE_POLICY_WB);
    client_set_read_only(rig->clients[0], true);
    assert_int_equal(put(rig, 0, 3, 1), -EROFS);
    assert_int_equal(put(rig, 1, 3, 1), 0);
    client_set_read_only(rig->clients[0], false);
    assert_int_equal(put(rig, 0, 3, 2), 0);
    assert_int_equal(get(rig, 0, 3), 2);
    rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(writes_zeroes_and_trims_are_refused_and_change_nothing),
        cmocka_unit_test(the_refusal_holds_for_that_client_alone_and_until_it_is_lifted),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
