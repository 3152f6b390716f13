/* The line in front of a disk that serves one request in a millisecond, in simulated time. */
#include <string.h>

#include "common/random.h"
#include "device/sim_loop.h"
#include "engine/schedule/io_queue.h"
#include "unit.h"

#define SENDERS 3U
#define DEPTH 200U
#define UNIT_BYTES 65536U

/* A client, or background work. Each of its requests is sent again when it is done. */
struct sender {
    struct lane lane;
    unsigned flags;
    bool hangs; /* the disk never answers it */
    uint64_t sent, started, done;
    uint64_t longest_ns;
    struct test_io {
        struct io io;
        struct task completion;
        struct sender *sender;
        uint64_t sent_ns;
    } ios[DEPTH];
};

static struct sim_loop sim;
static struct sim_channels channels;
static struct io_queue queue;
static struct sender senders[SENDERS];
static bool is_scheduled, is_repeating;

static void serve(struct device *device, struct io *io)
{
    struct test_io *test = CONTAINER_OF(io, struct test_io, io);
    uint64_t service_ns = (1 + io->length / UNIT_BYTES) * NS_PER_MS;
    (void)device;
    if (!(io->flags & IO_AWAITED))
        assert_int_equal(io->offset, test->sender->started);
    test->sender->started++;
    if (!test->sender->hangs)
        loop_schedule(&sim.loop, &test->completion,
                      sim_channels_serve(&channels, sim.now_ns, service_ns));
}

/* The offset numbers the requests, so that the disk can check their order. */
static void submit(struct test_io *test)
{
    static struct device disk = {.submit = serve};
    test->io.offset = test->sender->sent++;
    test->io.flags = test->sender->flags;
    test->sent_ns = sim.now_ns;
    io_queue_submit(&queue, &test->sender->lane, &disk, &test->io);
}

static void complete(struct task *task)
{
    struct test_io *test = CONTAINER_OF(task, struct test_io, completion);
    struct sender *sender = test->sender;
    io_queue_done(&queue, &sender->lane, &test->io, test->sent_ns);
    sender->done++;
    sender->longest_ns = max_u64(sender->longest_ns, sim.now_ns - test->sent_ns);
    if (is_repeating)
        submit(test);
}

static void begin(struct sender *sender, unsigned depth, uint32_t length)
{
    for (struct test_io *test = sender->ios; test < sender->ios + depth; test++) {
        test->io = (struct io){.type = IO_READ, .length = length, .owner = test};
        test->sender = sender;
        task_init(&test->completion, complete);
        submit(test);
    }
}

static void pass_ms(uint64_t count)
{
    sim_loop_run_until(&sim, sim.now_ns + count * NS_PER_MS);
}

/* One request comes first, as the queue holds nothing back until it knows the disk's speed. */
static void reset(void)
{
    sim_loop_init(&sim);
    channels = (struct sim_channels){.count = 1};
    memset(senders, 0, sizeof(senders));
    for (unsigned i = 0; i < SENDERS; i++)
        senders[i].lane.weight = 1;
    is_scheduled = true;
    is_repeating = false;
    io_queue_init(&queue, &sim.loop, UNIT_BYTES, &is_scheduled);
    queue.is_shared = true;
    begin(senders, 1, 0);
    pass_ms(2);
    assert_int_equal(io_queue_unit_ns(&queue), NS_PER_MS);
    is_repeating = true;
}

TEST(every_request_is_served_once_and_in_its_senders_order)
{
    for (uint64_t seed = 0; seed < 40; seed++) {
        uint64_t random = seed;
        reset();
        senders[2].flags = IO_BACKGROUND;
        for (struct sender *sender = senders; sender < senders + SENDERS; sender++) {
            unsigned depth = 1 + (unsigned)random_below(&random, 60);
            sender->lane.weight = (double)(1 + random_below(&random, 100));
            sender->lane.target_ns = random_below(&random, 3) * 10 * NS_PER_MS;
            begin(sender, depth, (uint32_t)random_below(&random, 16) * UNIT_BYTES);
            pass_ms(random_below(&random, 500));
        }
        is_repeating = false;
        pass_ms(60000);
        for (struct sender *sender = senders; sender < senders + SENDERS; sender++) {
            assert_int_equal(sender->done, sender->sent);
            assert_int_equal(sender->lane.in_flight, 0);
        }
        assert_int_equal(queue.waiting_units + queue.in_flight_units, 0);
        assert_int_equal(queue.guest_requests + queue.background_in_flight, 0);
    }
}

TEST(busy_clients_share_the_disks_time_by_weight_whatever_their_requests_length)
{
    for (uint64_t weight = 1; weight <= 4; weight++) {
        for (uint32_t units = 1; units <= 3; units++) {
            reset();
            senders[0].lane.weight = (double)weight;
            begin(&senders[0], DEPTH / 2, 0);
            begin(&senders[1], DEPTH, (units - 1) * UNIT_BYTES);
            pass_ms(10000);
            uint64_t share_ms = 10000 / (weight + 1);
            assert_in_range(senders[1].done * units, share_ms - 100, share_ms + 100);
            assert_in_range(senders[0].done + senders[1].done * units, 9995, 10001);
        }
    }
}

TEST(a_client_with_a_target_keeps_it_beside_a_flood)
{
    reset();
    senders[0].lane.target_ns = 10 * NS_PER_MS;
    begin(&senders[0], 2, 0);
    begin(&senders[1], DEPTH, 0);
    pass_ms(5000);
    assert_in_range(senders[0].longest_ns, 1, 10 * NS_PER_MS);
    assert_true(senders[1].done > 2000);
}

TEST(a_client_whose_requests_hang_stalls_nobody_else)
{
    reset();
    senders[1].hangs = true;
    begin(&senders[1], DEPTH, 0);
    begin(&senders[0], 4, 0);
    pass_ms(1000);
    assert_true(senders[0].done >= 1000);
}

TEST(nothing_is_held_back_when_scheduling_is_off)
{
    reset();
    is_scheduled = false;
    senders[2].flags = IO_BACKGROUND;
    for (struct sender *sender = senders; sender < senders + SENDERS; sender++) {
        begin(sender, DEPTH, 0);
        assert_int_equal(sender->started, sender->sent);
    }
}

TEST(background_work_yields_to_guests_but_goes_on_and_gets_an_idle_disk_whole)
{
    reset();
    senders[1].flags = IO_BACKGROUND;
    pass_ms(2000);
    begin(&senders[1], 8, 0);
    pass_ms(1000);
    assert_int_equal(senders[1].done, 1000);
    begin(&senders[0], 2, 0);
    pass_ms(2000);
    senders[1].done = 0;
    pass_ms(1600);
    assert_in_range(senders[1].done, 80, 100); /* a sixteenth, less its own wait */
}

TEST(a_promoted_request_no_longer_waits_as_background_work)
{
    reset();
    senders[1].flags = IO_BACKGROUND;
    begin(&senders[1], 3, 0);
    assert_int_equal(senders[1].started, 1);
    io_queue_promote(&queue, &senders[1].lane, &senders[1].ios[1], 0);
    assert_int_equal(senders[1].started, 2);
    assert_int_equal(senders[1].lane.in_flight, 1);
}

/* Its first request is always let through, and uses up its share for a long time. */
static uint64_t started_for_light_client(unsigned flags, unsigned depth)
{
    reset();
    senders[0].lane.weight = 1000;
    senders[1].flags = flags;
    begin(&senders[0], DEPTH, 0);
    senders[1].hangs = true;
    begin(&senders[1], depth, 0);
    pass_ms(100);
    return senders[1].started;
}

TEST(a_few_awaited_requests_pass_the_weights_but_a_flood_of_them_does_not)
{
    assert_int_equal(started_for_light_client(0, 4), 1);
    assert_int_equal(started_for_light_client(IO_AWAITED, 4), 4);
    assert_int_equal(started_for_light_client(IO_AWAITED, 40), 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_request_is_served_once_and_in_its_senders_order),
        cmocka_unit_test(
            busy_clients_share_the_disks_time_by_weight_whatever_their_requests_length),
        cmocka_unit_test(a_client_with_a_target_keeps_it_beside_a_flood),
        cmocka_unit_test(a_client_whose_requests_hang_stalls_nobody_else),
        cmocka_unit_test(nothing_is_held_back_when_scheduling_is_off),
        cmocka_unit_test(background_work_yields_to_guests_but_goes_on_and_gets_an_idle_disk_whole),
        cmocka_unit_test(a_promoted_request_no_longer_waits_as_background_work),
        cmocka_unit_test(a_few_awaited_requests_pass_the_weights_but_a_flood_of_them_does_not),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
