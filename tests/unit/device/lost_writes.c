/* Races between a flush and the repair of a loss. The flush must not vouch for what it missed. */
#include <errno.h>

#include "device/resender.h"
#include "guest_io.h"

static void a_flush_that_began_before_the_mending_write_fails(void **state)
{
    (void)state;
    struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WT);
    struct sim_disk *disk = rig->disks[0];
    assert_int_equal(put(rig, 0, 0, 1), 0);
    rig_pass_time(rig, 100 * NS_PER_MS);
    assert_int_equal(put(rig, 0, 0, 2), 0);
    disk->faults = (struct sim_faults){.flush_error = -EIO, .flush_error_drops = true};
    assert_int_equal(flush(rig, 0), -EIO);
    disk->faults = (struct sim_faults){0};

    struct rig_request retry;
    disk->latency_ns = 1000 * NS_PER_S;
    rig_submit(rig, 0, &retry, (struct request){.type = REQUEST_FLUSH});
    rig_pass_time(rig, 100 * NS_PER_MS);
    disk->latency_ns = NS_PER_US;
    assert_int_equal(put(rig, 0, 0, 3), 0);
    assert_false(retry.outcome.done);
    assert_int_equal(rig_wait(rig, &retry.outcome), -EIO);

    assert_int_equal(flush(rig, 0), 0);
    assert_int_equal(disk->durable[0], 3);
    rig_free(rig);
}

static void ignore(struct io *io)
{
    (void)io;
}

static void a_flush_that_overtakes_the_news_of_a_restart_waits_for_the_repair(void **state)
{
    (void)state;
    struct rig *rig = rig_new((struct rig_shape){0});
    struct sim_disk *disk = rig->disks[0];
    struct device *resender = resender_new(&disk->device, MIB);
    uint8_t data[BLOCK] = {7}, other[BLOCK];
    assert_int_equal(device_run(resender, IO_WRITE, 0, BLOCK, data), 0);
    sim_disk_restart(disk);

    struct io read = {.offset = BLOCK, .length = BLOCK, .data = other, .done = ignore};
    disk->latency_ns = 1;
    device_submit(resender, &read);
    disk->latency_ns = NS_PER_MS;
    assert_int_equal(device_run(resender, IO_FLUSH, 0, 0, NULL), 0);
    assert_int_equal(disk->durable[0], 7);
    resender->close(resender);
    rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_flush_that_began_before_the_mending_write_fails),
        cmocka_unit_test(a_flush_that_overtakes_the_news_of_a_restart_waits_for_the_repair),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
