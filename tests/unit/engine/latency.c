/*
 * Guests that compete for simulated disks, in simulated time. It prints the figures of
 * docs/tiers.md.
 */
#include <stdio.h>
#include <stdlib.h>

#include "common/latencies.h"
#include "common/random.h"
#include "guest_io.h"

#define DISK_BLOCKS 16384U
#define HOT_BLOCKS 1024U
#define TARGET_NS (300 * NS_PER_US)

struct stage {
    struct rig *rig;
    struct sim_channels ssds[RIG_CACHES], hdd;
};

/* Keeps `depth` requests in flight, or with `gap_ns` sends bursts of that many at random times. */
struct load {
    unsigned client, depth;
    enum request_type type;
    uint32_t length;
    uint64_t blocks, gap_ns;

    struct rig *rig;
    struct task arrival;
    bool has_ended;
    unsigned in_flight;
    struct latencies latencies;
};

struct flight {
    struct request request;
    struct load *load;
};

static void send(struct load *load);

static void answered(struct request *request, int result)
{
    struct load *load = CONTAINER_OF(request, struct flight, request)->load;
    assert_int_equal(result, 0);
    latencies_add(&load->latencies, load->rig->sim.now_ns - request->submitted_ns, request->length);
    free(request);
    load->in_flight--;
    if (!load->gap_ns && !load->has_ended)
        send(load);
}

static void send(struct load *load)
{
    static uint8_t data[MIB];
    struct flight *flight = must_calloc(1, sizeof(*flight));
    uint64_t places = load->blocks * BLOCK / load->length;
    *flight = (struct flight){{.type = load->type,
                               .offset = random_below(&load->rig->random, places) * load->length,
                               .length = load->length,
                               .data = data,
                               .done = answered},
                              load};
    load->in_flight++;
    engine_submit(load->rig->clients[load->client], &flight->request);
}

static void arrive(struct task *task)
{
    struct load *load = CONTAINER_OF(task, struct load, arrival);
    double chance = (double)(1 + random_below(&load->rig->random, MIB)) / MIB;
    for (unsigned i = 0; i < load->depth; i++)
        send(load);
    if (load->gap_ns)
        loop_schedule(&load->rig->sim.loop, task,
                      load->rig->sim.now_ns + (uint64_t)(-log(chance) * (double)load->gap_ns));
}

static void begin(struct rig *rig, struct load *load)
{
    load->rig = rig;
    task_init(&load->arrival, arrive);
    arrive(&load->arrival);
}

static void end(struct load *load)
{
    load->has_ended = true;
    task_cancel(&load->arrival);
    while (load->in_flight)
        load->rig->sim.loop.turn(&load->rig->sim.loop);
}

static double p99_us(const struct load *load)
{
    return latencies_ns_at(&load->latencies, 0.99) / 1000;
}

static void set_plan(struct rig *rig, unsigned client, enum write_policy policy, double weight,
                     uint64_t target_ns)
{
    struct client_plan plan = rig_plan(policy);
    plan.weight = weight;
    plan.latency_target_ns = target_ns;
    client_set_plan(rig->clients[client], &plan);
}

/* SSDs with four channels, each a third as fast as the one before, and one disk for all clients. */
static struct rig *set_stage(struct stage *stage, unsigned caches, bool is_scheduled)
{
    struct rig *rig = rig_new((struct rig_shape){.caches = caches,
                                                 .clients = 2,
                                                 .slots = 2 * DISK_BLOCKS / caches,
                                                 .disk_bytes = DISK_BLOCKS * BLOCK,
                                                 .journal_bytes = 4 * MIB});
    *stage = (struct stage){.rig = rig, .hdd.count = 1};
    for (uint64_t i = 0, slowness = 1; i < caches; i++, slowness *= 3) {
        stage->ssds[i].count = 4;
        rig->caches[i]->channels = &stage->ssds[i];
        rig->caches[i]->latency_ns = 114 * NS_PER_US * slowness;
        rig->caches[i]->kib_ns = 5300 * slowness;
    }
    for (unsigned i = 0; i < 2; i++) {
        rig->disks[i]->channels = &stage->hdd;
        rig->disks[i]->latency_ns = 4 * NS_PER_MS;
        rig->disks[i]->kib_ns = 8000;
        rig->disks[i]->device.medium = 1;
    }
    rig->params.settings.is_scheduled = is_scheduled;
    rig->params.dataless = true;
    assert_int_equal(rig_start(rig), 0);
    return rig;
}

static void fill(struct rig *rig, unsigned client, enum request_type type, uint64_t blocks)
{
    static uint8_t data[MIB];
    for (uint64_t offset = 0; offset < blocks * BLOCK; offset += MIB)
        assert_int_equal(
            rig_run(rig, client,
                    (struct request){.type = type, .offset = offset, .length = MIB, .data = data}),
            0);
    rig_pass_time(rig, 2 * NS_PER_S);
}

enum trouble {
    QUIET,
    DRAIN,
    SMALL_FLOOD,
    LARGE_FLOOD,
    TROUBLES,
};

struct finding {
    double p99_us, missed_percent, neighbour_mib_per_s;
};

static struct finding hit_during(enum trouble trouble, bool is_scheduled)
{
    struct stage stage;
    struct rig *rig = set_stage(&stage, 1, is_scheduled);
    struct load hits = {0, 1, REQUEST_READ, BLOCK, HOT_BLOCKS, .gap_ns = NS_PER_MS};
    struct load flood = {1, 32, REQUEST_READ, trouble == SMALL_FLOOD ? BLOCK : MIB,
                         .blocks = DISK_BLOCKS};
    fill(rig, 0, REQUEST_READ, HOT_BLOCKS);
    fill(rig, 1, trouble == DRAIN ? REQUEST_WRITE : REQUEST_READ, DISK_BLOCKS);
    set_plan(rig, 0, WRITE_POLICY_WB, 1, TARGET_NS);
    uint64_t start_ns = rig->sim.now_ns;
    begin(rig, &hits);
    rig_pass_time(rig, 10 * NS_PER_MS);
    if (trouble >= SMALL_FLOOD)
        begin(rig, &flood);
    if (trouble == DRAIN)
        assert_int_equal(rig_call(rig, 1, client_drain), 0);
    else
        rig_pass_time(rig, 3 * NS_PER_S);
    double bytes = trouble == DRAIN ? DISK_BLOCKS * BLOCK : (double)flood.latencies.bytes;
    double seconds = (double)(rig->sim.now_ns - start_ns) / NS_PER_S;
    end(&hits);
    if (trouble >= SMALL_FLOOD)
        end(&flood);
    struct finding finding = {p99_us(&hits),
                              100.0 * (double)rig_status(rig, 0).counters.target_misses /
                                  (double)hits.latencies.count,
                              bytes / MIB / seconds};
    rig_free(rig);
    return finding;
}

TEST(hits_stay_within_twice_their_quiet_time)
{
    static const char *const names[] = {"Nothing", "A drain", "4 KiB reads", "1 MiB reads"};
    double quiet_us = 0;
    for (enum trouble trouble = QUIET; trouble < TROUBLES; trouble++) {
        struct finding with = hit_during(trouble, true), without = hit_during(trouble, false);
        printf("| %s | %.0f / %.0f | %.1f / %.1f | %.0f / %.0f |\n", names[trouble], with.p99_us,
               without.p99_us, with.missed_percent, without.missed_percent,
               with.neighbour_mib_per_s, without.neighbour_mib_per_s);
        quiet_us = trouble == QUIET ? with.p99_us : quiet_us;
        assert_true(with.p99_us <= 2 * quiet_us && with.missed_percent < 1);
        assert_true(trouble == QUIET || without.p99_us > 2 * quiet_us);
    }
}

TEST(clients_on_one_disk_share_it_by_weight)
{
    struct stage stage;
    struct rig *rig = set_stage(&stage, 1, true);
    struct load loads[2] = {{0, 32, REQUEST_READ, BLOCK, .blocks = DISK_BLOCKS},
                            {1, 64, REQUEST_READ, BLOCK, .blocks = DISK_BLOCKS}};
    for (unsigned i = 0; i < 2; i++) {
        set_plan(rig, i, WRITE_POLICY_OFF, i ? 1 : 3, 0);
        begin(rig, &loads[i]);
    }
    rig_pass_time(rig, 30 * NS_PER_S);
    assert_in_range(10 * loads[0].latencies.count / loads[1].latencies.count, 27, 33);
    end(&loads[0]);
    end(&loads[1]);
    rig_free(rig);
}

TEST(a_target_puts_a_client_first_but_starves_nobody)
{
    for (unsigned depth = 2; depth <= 32; depth *= 16) {
        struct stage stage;
        struct rig *rig = set_stage(&stage, 1, true);
        struct load urgent = {0,     depth,       REQUEST_READ,
                              BLOCK, DISK_BLOCKS, .gap_ns = depth == 2 ? 200 * NS_PER_MS : 0};
        struct load flood = {1, 64, REQUEST_READ, BLOCK, .blocks = DISK_BLOCKS};
        set_plan(rig, 0, WRITE_POLICY_OFF, 1, 30 * NS_PER_MS);
        set_plan(rig, 1, WRITE_POLICY_OFF, 1, 0);
        begin(rig, &urgent);
        rig_pass_time(rig, 100 * NS_PER_MS);
        begin(rig, &flood);
        rig_pass_time(rig, 60 * NS_PER_S);
        if (urgent.gap_ns)
            assert_true(latencies_ns_at(&urgent.latencies, 0.9) < 30 * NS_PER_MS);
        assert_true(flood.latencies.count > urgent.latencies.count * 9 / 10);
        end(&urgent);
        end(&flood);
        rig_free(rig);
    }
}

TEST(dirty_data_keeps_its_age_on_a_disk_with_no_time_to_spare)
{
    struct stage stage;
    struct rig *rig = set_stage(&stage, 1, true);
    struct load reader = {0, 4, REQUEST_READ, BLOCK, .blocks = DISK_BLOCKS};
    struct load writer = {1, 1, REQUEST_WRITE, BLOCK, DISK_BLOCKS, .gap_ns = 100 * NS_PER_MS};
    rig->params.settings.dirty_age_ns = 60 * NS_PER_S;
    engine_configure(rig->engine, &rig->params.settings);
    set_plan(rig, 0, WRITE_POLICY_OFF, 1, 10 * NS_PER_MS);
    begin(rig, &reader);
    begin(rig, &writer);
    for (unsigned second = 0; second < 300; second++) {
        rig_pass_time(rig, NS_PER_S);
        assert_in_range(rig_status(rig, 1).dirty_age_ns, 0, 60 * NS_PER_S);
        /* The cleaner holds back for as long as it can. */
        assert_true(second != 47 || rig->disks[1]->writes == 0);
    }
    end(&reader);
    end(&writer);
    rig_free(rig);
}

TEST(a_promotion_that_does_not_fit_is_dropped_at_the_next_plan)
{
    struct stage stage;
    struct rig *rig = set_stage(&stage, 1, true);
    struct load reader = {0, 4, REQUEST_READ, BLOCK, .blocks = DISK_BLOCKS};
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    plan.by_bins = true;
    plan.bins = (uint64_t[]){1, 2, 3};
    plan.bin_count = 3;
    set_plan(rig, 0, WRITE_POLICY_OFF, 1, 10 * NS_PER_MS);
    begin(rig, &reader);
    rig_pass_time(rig, NS_PER_S);
    client_set_plan(rig->clients[1], &plan);
    rig_pass_time(rig, 10 * NS_PER_S);
    client_set_plan(rig->clients[1], &plan);
    assert_int_equal(rig_status(rig, 1).used_bytes, 0);
    assert_int_equal(rig_status(rig, 1).counters.dropped_moves, 3);
    end(&reader);
    rig_pass_time(rig, 10 * NS_PER_S);
    assert_int_equal(rig_status(rig, 1).used_bytes, 3 * MIB);
    rig_free(rig);
}

static struct load place(enum placement_kind kind, unsigned burst)
{
    struct stage stage;
    struct rig *rig = set_stage(&stage, 3, true);
    struct load writes = {0,         burst,       REQUEST_WRITE,
                          4 * BLOCK, DISK_BLOCKS, .gap_ns = 1000 * NS_PER_US * burst};
    rig->params.settings.placement = kind;
    engine_configure(rig->engine, &rig->params.settings);
    begin(rig, &writes);
    rig_pass_time(rig, 10 * NS_PER_S);
    end(&writes);
    rig_free(rig);
    return writes;
}

TEST(placement_by_load_beats_taking_turns_on_unequal_devices)
{
    static const char *const names[] = {"ara", "least-loaded", "round-robin"};
    double median_us[PLACEMENT_KINDS][2], tail_us[PLACEMENT_KINDS][2];
    for (enum placement_kind kind = 0; kind < PLACEMENT_KINDS; kind++) {
        printf("| `%s` |", names[kind]);
        for (unsigned is_bursty = 0; is_bursty < 2; is_bursty++) {
            struct load writes = place(kind, is_bursty ? 48 : 1);
            median_us[kind][is_bursty] = latencies_ns_at(&writes.latencies, 0.5) / 1000;
            tail_us[kind][is_bursty] = p99_us(&writes);
            printf(" %.0f / %.0f |", median_us[kind][is_bursty], tail_us[kind][is_bursty]);
        }
        printf("\n");
    }
    for (unsigned is_bursty = 0; is_bursty < 2; is_bursty++)
        assert_true(median_us[PLACEMENT_ARA][is_bursty] <
                    median_us[PLACEMENT_ROUND_ROBIN][is_bursty]);
    /* In a burst ARA is not the greedy choice. */
    assert_true(tail_us[PLACEMENT_ARA][1] != tail_us[PLACEMENT_LEAST_LOADED][1]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(hits_stay_within_twice_their_quiet_time),
        cmocka_unit_test(clients_on_one_disk_share_it_by_weight),
        cmocka_unit_test(a_target_puts_a_client_first_but_starves_nobody),
        cmocka_unit_test(dirty_data_keeps_its_age_on_a_disk_with_no_time_to_spare),
        cmocka_unit_test(a_promotion_that_does_not_fit_is_dropped_at_the_next_plan),
        cmocka_unit_test(placement_by_load_beats_taking_turns_on_unequal_devices),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
