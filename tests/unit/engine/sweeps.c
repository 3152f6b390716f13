/* Taking a client's blocks away costs work for those blocks alone, and misses none of them. */
#include "guest_io.h"

#define MANY 10240U /* several turns of a sweep */
#define FEW 10U

enum {
    LARGE,
    SMALL,
    EMPTY,
};

static uint64_t purged_slots(const struct rig *rig)
{
    struct engine_status status;
    engine_status(rig->engine, &status);
    return status.purged_slots;
}

static struct request read_of(uint64_t block, uint64_t count)
{
    static uint8_t data[MIB];
    return (struct request){.type = REQUEST_READ,
                            .offset = block * BLOCK,
                            .length = (uint32_t)(count * BLOCK),
                            .data = data};
}

static struct rig *filled(void)
{
    struct rig *rig =
        started((struct rig_shape){.clients = 3, .slots = MANY + 512, .disk_bytes = MANY * BLOCK},
                WRITE_POLICY_WB);
    for (uint64_t block = 0; block < MANY; block += MIB / BLOCK)
        assert_int_equal(rig_run(rig, LARGE, read_of(block, MIB / BLOCK)), 0);
    assert_int_equal(rig_run(rig, SMALL, read_of(0, FEW)), 0);
    rig_pass_time(rig, NS_PER_S);
    assert_int_equal(rig_status(rig, LARGE).used_bytes, MANY * BLOCK);
    return rig;
}

static uint64_t work_of_cold_attach(struct rig *rig, unsigned client)
{
    uint64_t before = purged_slots(rig);
    assert_int_equal(rig_detach(rig, client), 0);
    rig_attach(rig, client, false);
    rig_pass_time(rig, NS_PER_S);
    assert_int_equal(rig_status(rig, client).used_bytes, 0);
    return purged_slots(rig) - before;
}

TEST(a_cold_attach_visits_only_the_blocks_of_its_client)
{
    struct rig *rig = filled();
    assert_int_equal(work_of_cold_attach(rig, EMPTY), 0);
    assert_int_equal(work_of_cold_attach(rig, SMALL), FEW);
    assert_int_equal(work_of_cold_attach(rig, LARGE), MANY);
    rig_free(rig);
}

TEST(forgetting_visits_only_the_blocks_of_its_client)
{
    struct rig *rig = filled();
    assert_int_equal(rig_detach(rig, SMALL), 0);
    assert_int_equal(rig_call(rig, SMALL, client_forget), 0);
    assert_int_equal(purged_slots(rig), FEW);
    rig_free(rig);
}

TEST(a_sweep_of_bins_keeps_those_of_the_plan_and_dirty_blocks)
{
    struct rig *rig = filled();
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    assert_int_equal(put(rig, LARGE, MANY / 2, 7), 0);
    plan.by_bins = true;
    plan.bins = (uint64_t[]){MANY * BLOCK / BIN_BYTES / 2 - 1};
    plan.bin_count = 1;
    client_set_plan(rig->clients[LARGE], &plan);
    rig_pass_time(rig, NS_PER_S);
    assert_in_range(rig_status(rig, LARGE).used_bytes, BIN_BYTES, BIN_BYTES + BLOCK);
    assert_in_range(purged_slots(rig), 1, MANY + 1);
    assert_int_equal(get(rig, LARGE, MANY / 2), 7);
    rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_cold_attach_visits_only_the_blocks_of_its_client),
        cmocka_unit_test(forgetting_visits_only_the_blocks_of_its_client),
        cmocka_unit_test(a_sweep_of_bins_keeps_those_of_the_plan_and_dirty_blocks),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
