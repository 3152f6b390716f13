/* On a healthy 8 ms disk no 4 KiB write waits for over 200 ms. All times are simulated. */
#include <stdio.h>
#include <stdlib.h>

#include "common/random.h"
#include "guest_io.h"

#define WAIT_MAX_NS (200 * NS_PER_MS)
#define TWO_TURNS_NS (300 * NS_PER_MS)
#define DISK_BYTES (4 * GIB)
#define DEPTH_MAX 32U

enum order {
    RANDOM,
    SEQUENTIAL,
    STRIDED, /* leaves gaps, so that a large block takes many writes to clean */
    CHASING, /* overwrites what the cleaner is writing */
    ORDERS,
};

enum event {
    NOTHING,
    DRAIN,
    QUOTA_SHRINKS,
};

struct scenario {
    const char *name;
    uint64_t cache_bytes, journal_bytes;
    unsigned depth;
    enum event event;
    unsigned own_readers;
    struct {
        unsigned depth;
        enum request_type type;
        bool shares_disk;
        double weight;
        uint64_t target_ns;
    } neighbour;
    /* With 64 KiB blocks every slot can be dirty, and writes to one block take turns at the disk.
     */
    bool runs_out_of_slots;
};

/* A disk that holds no data, so that it can be large. A flush takes as long as a seek. */
struct model_disk {
    struct device device;
    struct sim_channels *arm;
    uint64_t last_write;
};

struct transfer {
    struct task task;
    struct io *io;
};

static void transferred(struct task *task)
{
    struct transfer *transfer = CONTAINER_OF(task, struct transfer, task);
    struct io *io = transfer->io;
    free(transfer);
    io->result = 0;
    io->done(io);
}

static void serve(struct loop *loop, struct sim_channels *channels, struct io *io, uint64_t ns)
{
    struct transfer *transfer = must_calloc(1, sizeof(*transfer));
    transfer->io = io;
    task_init(&transfer->task, transferred);
    loop_schedule(loop, &transfer->task, sim_channels_serve(channels, loop_now(loop), ns));
}

static void submit_to_disk(struct device *device, struct io *io)
{
    struct model_disk *disk = CONTAINER_OF(device, struct model_disk, device);
    if (io->type == IO_WRITE)
        disk->last_write = io->offset;
    serve(device->loop, disk->arm, io, 8 * NS_PER_MS + 8 * NS_PER_US * io->length / KIB);
}

/* Nothing is read back after the start, and copying data would take most of the test's time. */
static void submit_to_ssd(struct device *device, struct io *io)
{
    serve(device->loop, CONTAINER_OF(device, struct sim_disk, device)->channels, io,
          114 * NS_PER_US + UINT64_C(2000) * io->length / KIB);
}

struct load {
    struct rig *rig;
    const struct model_disk *disk;
    unsigned client, in_flight;
    enum request_type type;
    enum order order;
    uint64_t sent, answered, worst_ns;
    bool has_ended;
    struct flight {
        struct request request;
        struct load *load;
    } flights[DEPTH_MAX];
};

static uint64_t next_offset(struct load *load)
{
    uint64_t *random = &load->rig->random, count = load->sent++;
    if (load->order == RANDOM)
        return random_below(random, DISK_BYTES / BLOCK) * BLOCK;
    if (load->order == CHASING && count % 2)
        return (load->disk->last_write / BLOCK + random_below(random, 16)) * BLOCK % DISK_BYTES;
    return count * (load->order == SEQUENTIAL ? BLOCK : 2 * BLOCK) % DISK_BYTES;
}

static void answered(struct request *request, int result);

static void send(struct flight *flight)
{
    static uint8_t data[BLOCK];
    struct load *load = flight->load;
    flight->request = (struct request){.type = load->type,
                                       .offset = next_offset(load),
                                       .length = BLOCK,
                                       .data = data,
                                       .done = answered};
    load->in_flight++;
    engine_submit(load->rig->clients[load->client], &flight->request);
}

static void answered(struct request *request, int result)
{
    struct flight *flight = CONTAINER_OF(request, struct flight, request);
    struct load *load = flight->load;
    assert_int_equal(result, 0);
    load->worst_ns = max_u64(load->worst_ns, load->rig->sim.now_ns - request->submitted_ns);
    load->answered++;
    load->in_flight--;
    if (!load->has_ended)
        send(flight);
}

static void begin(struct load *load, unsigned depth)
{
    for (unsigned i = 0; i < depth; i++) {
        load->flights[i].load = load;
        send(&load->flights[i]);
    }
}

struct stage {
    struct rig *rig;
    struct sim_channels ssd, arms[2];
    struct model_disk disks[2];
    struct outcome drained;
};

static struct device *backing_of(void *context, unsigned client)
{
    return &((struct stage *)context)->disks[client].device;
}

static void set_stage(struct stage *stage, const struct scenario *scenario, uint32_t block_bytes)
{
    struct rig *rig = rig_new((struct rig_shape){.clients = 2,
                                                 .block_bytes = block_bytes,
                                                 .slots = scenario->cache_bytes / block_bytes,
                                                 .disk_bytes = BLOCK,
                                                 .journal_bytes = scenario->journal_bytes});
    *stage = (struct stage){.rig = rig, .ssd.count = 4, .arms = {{.count = 1}, {.count = 1}}};
    rig->caches[0]->channels = &stage->ssd;
    for (unsigned i = 0; i < 2; i++) {
        unsigned arm = scenario->neighbour.shares_disk ? 0 : i;
        stage->disks[i] = (struct model_disk){rig->disks[i]->device, &stage->arms[arm], 0};
        stage->disks[i].device.submit = submit_to_disk;
        stage->disks[i].device.size_bytes = DISK_BYTES;
        stage->disks[i].device.medium = 1 + arm;
    }
    rig->wrapper = (struct rig_wrapper){.wrap = backing_of, .context = stage};
    rig->params.dataless = true;
    assert_int_equal(rig_start(rig), 0);
    rig->caches[0]->device.submit = submit_to_ssd;
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    client_set_plan(rig->clients[0], &plan);
    plan.weight = scenario->neighbour.weight ?: 1;
    plan.latency_target_ns = scenario->neighbour.target_ns;
    client_set_plan(rig->clients[1], &plan);
    rig_pass_time(rig, NS_PER_S);
}

static void bring_about(struct stage *stage, const struct scenario *scenario)
{
    struct rig *rig = stage->rig;
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    plan.limit_blocks = scenario->cache_bytes / rig->shape.block_bytes / 8;
    if (scenario->event == DRAIN)
        client_drain(rig->clients[0], outcome_set, &stage->drained);
    else if (scenario->event == QUOTA_SHRINKS)
        client_set_plan(rig->clients[0], &plan);
}

struct finding {
    uint64_t worst_ns, writes_per_s;
};

static struct finding play(const struct scenario *scenario, uint32_t block_bytes, enum order order)
{
    struct stage stage;
    set_stage(&stage, scenario, block_bytes);
    struct rig *rig = stage.rig;
    struct load writer = {rig, &stage.disks[0], .type = REQUEST_WRITE, .order = order};
    struct load reader = {rig, .type = REQUEST_READ};
    struct load neighbour = {rig, .client = 1, .type = scenario->neighbour.type};
    begin(&neighbour, scenario->neighbour.depth);
    begin(&reader, scenario->own_readers);
    rig_pass_time(rig, NS_PER_S / 2);
    begin(&writer, scenario->depth);
    while (rig_status(rig, 0).counters.backing_writes == 0)
        rig_pass_time(rig, 10 * NS_PER_MS);
    bring_about(&stage, scenario);
    uint64_t start_ns = rig->sim.now_ns, before = writer.answered;
    while (rig->sim.now_ns < start_ns + 6 * NS_PER_S &&
           (writer.answered - before) * BLOCK < scenario->cache_bytes)
        rig_pass_time(rig, 10 * NS_PER_MS);
    uint64_t writes_per_s =
        (writer.answered - before) * NS_PER_S / max_u64(rig->sim.now_ns - start_ns, 1);
    writer.has_ended = reader.has_ended = neighbour.has_ended = true;
    while (writer.in_flight || reader.in_flight || neighbour.in_flight)
        rig->sim.loop.turn(&rig->sim.loop);
    assert_int_equal(rig_detach(rig, 0), 0);
    assert_int_equal(rig_detach(rig, 1), 0);
    rig_free(rig);
    return (struct finding){writer.worst_ns, writes_per_s};
}

static const struct scenario scenarios[] = {
    {"one write at a time", 8 * MIB, MIB, .depth = 1},
    {"a deep queue", 32 * MIB, MIB, .depth = 16},
    {"a deep queue, a small cache", 8 * MIB, MIB, .depth = 16, .runs_out_of_slots = true},
    {"both, and a smaller quota", 8 * MIB, MIB, 16, .event = QUOTA_SHRINKS,
     .runs_out_of_slots = true},
    {"a small cache, a shared disk", 8 * MIB, MIB, 4,
     .neighbour = {32, REQUEST_WRITE, true, .weight = 4}, .runs_out_of_slots = true},
    {"a tiny cache", MIB, MIB, .depth = 4},
    {"a large cache", 128 * MIB, 8 * MIB, .depth = 8},
    {"a full journal", 32 * MIB, RIG_JOURNAL_BYTES, .depth = 4},
    {"a smaller quota", 8 * MIB, MIB, 8, .event = QUOTA_SHRINKS},
    {"a smaller quota, a deep queue", 32 * MIB, MIB, 16, .event = QUOTA_SHRINKS},
    {"a drain", 8 * MIB, MIB, 8, .event = DRAIN},
    {"a drain beside reads", 8 * MIB, MIB, 1, DRAIN, .own_readers = 2},
    {"a writer on another disk", 8 * MIB, MIB, 4, .neighbour = {32, REQUEST_WRITE, .weight = 4}},
    {"a writer on the same disk", 32 * MIB, MIB, 4,
     .neighbour = {32, REQUEST_WRITE, true, .weight = 4}},
    {"a heavy reader", 8 * MIB, MIB, 4, .neighbour = {32, REQUEST_READ, true, .weight = 10}},
    {"a reader with a target", 8 * MIB, MIB, 4,
     .neighbour = {8, REQUEST_READ, true, .target_ns = 20 * NS_PER_MS}},
    {"a drain beside a heavy reader", 8 * MIB, MIB, 2, DRAIN,
     .neighbour = {32, REQUEST_READ, true, .weight = 10}},
};

/* The bare disk takes 124 of these writes a second. */
static uint64_t least_writes_per_s(const struct scenario *scenario, enum order order)
{
    if (scenario->own_readers || scenario->neighbour.shares_disk)
        return 15;
    return order == SEQUENTIAL && scenario->event == NOTHING ? 1000 : 60;
}

TEST(no_write_waits_for_long)
{
    unsigned stalled = 0, starved = 0;
    for (size_t i = 0; i < sizeof(scenarios) / sizeof(*scenarios); i++) {
        for (uint32_t block_bytes = 4 * KIB; block_bytes <= 64 * KIB; block_bytes *= 4) {
            printf("%-30s %2u KiB:", scenarios[i].name, block_bytes / 1024);
            for (enum order order = RANDOM; order < ORDERS; order++) {
                struct finding finding = play(&scenarios[i], block_bytes, order);
                printf(" %5.0f ms %5.0f/s", (double)finding.worst_ns / NS_PER_MS,
                       (double)finding.writes_per_s);
                bool waits_twice = scenarios[i].runs_out_of_slots && block_bytes == 64 * KIB;
                stalled += finding.worst_ns > (waits_twice ? TWO_TURNS_NS : WAIT_MAX_NS);
                starved += finding.writes_per_s < least_writes_per_s(&scenarios[i], order);
            }
            printf("\n");
        }
    }
    assert_int_equal(stalled, 0);
    assert_int_equal(starved, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(no_write_waits_for_long),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
