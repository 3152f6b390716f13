/* What the papers' schemes keep off the SSD, with the planner's plan in the real engine. */
#include "guest_io.h"
#include "policy/planner.h"

#define SLOTS 100U
/* Figure 5 of ECI-Cache: each request is a read or a write, and a block. */
#define EXAMPLE "W1R2R1W3R4W5W2"

static struct policy_settings settings_of(const char *partitioner)
{
    struct policy_settings settings = policy_default_settings();
    settings.partitioner = partitioner_find(partitioner);
    return settings;
}

/* `held` has a digit for each request: the blocks on the SSD after it. */
static void expect_held(struct policy_settings settings, enum write_policy own_policy,
                        const char *requests, const char *held)
{
    struct planned_client client = {.settings = CLIENT_DEFAULT_SETTINGS};
    struct plan_input input = {settings, SLOTS * BLOCK, BLOCK, .clients = &client, .count = 1};
    struct planner *planner = planner_new();
    struct rig *rig = started((struct rig_shape){.slots = SLOTS}, WRITE_POLICY_WB);
    uint8_t contents[10] = {0};
    char seen[16] = "";
    client.settings.write_policy = own_policy;
    planner_plan(planner, &input);
    client_set_plan(rig->clients[0], &client.plan);
    for (size_t i = 0; requests[2 * i]; i++) {
        uint64_t block = (uint64_t)(requests[2 * i + 1] - '0');
        if (requests[2 * i] == 'W')
            assert_int_equal(put(rig, 0, block, contents[block] = (uint8_t)(i + 1)), 0);
        else
            assert_int_equal(get(rig, 0, block), contents[block]);
        seen[i] = (char)('0' + rig_status(rig, 0).used_bytes / BLOCK);
    }
    assert_string_equal(seen, held);
    rig_free(rig);
    planner_free(planner);
}

/* The reads bring in blocks 2, 1 and 4. No write enters, and the last one drops block 2. */
TEST(vcacheshare_writes_around)
{
    expect_held(settings_of("vcacheshare"), WRITE_POLICY_AUTO, EXAMPLE, "0122332");
}

/* The reuse working set is blocks 1 and 2. They enter at their second use, a read and a write. */
TEST(cloudcache_admits_only_reused_blocks)
{
    expect_held(settings_of("cloudcache"), WRITE_POLICY_AUTO, EXAMPLE, "0011112");
    expect_held(settings_of("cloudcache"), WRITE_POLICY_AUTO, "W1W1W1R1R2R2W2R2", "01111222");
}

TEST(cloudcache_admits_everything_if_no_reuse_is_asked_for)
{
    struct policy_settings settings = settings_of("cloudcache");
    settings.reuse_count = 0;
    expect_held(settings, WRITE_POLICY_AUTO, EXAMPLE, "1223455");
    settings = settings_of("cloudcache");
    settings.plain = true;
    expect_held(settings, WRITE_POLICY_AUTO, EXAMPLE, "1223455");
}

/* Every write enters. CloudCache still keeps out the first reads of blocks 2 and 4. */
TEST(a_clients_own_write_policy_wins)
{
    expect_held(settings_of("vcacheshare"), WRITE_POLICY_WB, EXAMPLE, "1223455");
    expect_held(settings_of("cloudcache"), WRITE_POLICY_WB, EXAMPLE, "1112234");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(vcacheshare_writes_around),
        cmocka_unit_test(cloudcache_admits_only_reused_blocks),
        cmocka_unit_test(cloudcache_admits_everything_if_no_reuse_is_asked_for),
        cmocka_unit_test(a_clients_own_write_policy_wins),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
