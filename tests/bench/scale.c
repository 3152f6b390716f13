/*
 * usage: bench-scale SIZE. Fills a cache of that size for a disk of 64 TiB, works on it, restarts
 * it and resizes it. The journal and the saved index are in a real file in the current
 * directory; blocks of data cost nothing.
 */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "common/log.h"
#include "common/outcome.h"
#include "common/random.h"
#include "common/units.h"
#include "control/plan_input.h"
#include "device/file_device.h"
#include "engine/core/cache.h"

#define DISK_BYTES (64 * TIB)
#define EXTENT_BYTES (64 * KIB)
#define DEPTH 16U
#define TIMED_REQUESTS 1000000U
#define PLANNED_CLIENTS 256U

/* Passes the journal and the saved index on to a file, as long as they have not moved. */
struct hollow {
    struct device device, *file;
    uint64_t data_offset, index_offset, index_end;
};

static struct real_loop real;
static struct engine *engine;
static struct client *client;
static struct request requests[DEPTH];
static uint64_t longest_turn_ns, random_state = 1;

static void complete(struct task *task)
{
    struct io *io = CONTAINER_OF(task, struct io, room);
    io->done(io);
}

static void submit(struct device *device, struct io *io)
{
    const struct hollow *hollow = CONTAINER_OF(device, struct hollow, device);
    bool is_index = io->offset >= hollow->index_offset && io->offset < hollow->index_end;
    if (io->offset < hollow->data_offset || is_index) {
        device_submit(hollow->file, io);
        return;
    }
    task_init((struct task *)io->room, complete);
    loop_defer(device->loop, (struct task *)io->room);
}

static uint64_t cpu_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

/* In the thread's own time, since a turn may also sleep. */
static void turn(void)
{
    uint64_t start_ns = cpu_ns();
    real.loop.turn(&real.loop);
    longest_turn_ns = max_u64(longest_turn_ns, cpu_ns() - start_ns);
}

static void answered(struct request *request, int result)
{
    INVARIANT(result == 0);
    request->done = NULL;
}

static uint64_t offset_of(uint64_t extent)
{
    return hash_u64(extent) % (DISK_BYTES / EXTENT_BYTES) * EXTENT_BYTES;
}

/* The extents from `first` on in turn, or random ones `among` them. Gives ns a request. */
static double work(enum request_type type, uint32_t length, uint64_t count, uint64_t first,
                   uint64_t among)
{
    uint64_t start_ns = monotonic_ns();
    for (uint64_t next = 0;; turn()) {
        bool is_busy = false;
        for (struct request *request = requests; request < requests + DEPTH; request++) {
            if (!request->done && next < count) {
                uint64_t extent = first + (among ? random_below(&random_state, among) : next);
                *request = (struct request){
                    .type = type, .offset = offset_of(extent), .length = length, .done = answered};
                engine_submit(client, request);
                next++;
            }
            is_busy |= request->done != NULL;
        }
        if (!is_busy)
            return (double)(monotonic_ns() - start_ns) / (double)count;
    }
}

static struct engine_status status_now(void)
{
    struct engine_status status;
    engine_status(engine, &status);
    return status;
}

static uint64_t resident_bytes(void)
{
    char text[128] = "", *rest;
    FILE *file = fopen("/proc/self/statm", "re");
    INVARIANT(file && fgets(text, sizeof(text), file));
    fclose(file);
    strtoull(text, &rest, 10);
    return strtoull(rest, NULL, 10) * PAGE_BYTES;
}

static void set_plan(const struct client_plan *plan)
{
    uint64_t start_ns = cpu_ns();
    client_set_plan(client, plan);
    longest_turn_ns = max_u64(longest_turn_ns, cpu_ns() - start_ns);
}

static void report_turns(const char *phase)
{
    printf("  longest turn %s: %.1f ms\n", phase, (double)longest_turn_ns / NS_PER_MS);
    longest_turn_ns = 0;
}

/* With the choices of auto's that need most memory. */
static void fill_and_work(uint64_t extents)
{
    struct client_plan plan = CLIENT_DEFAULT_PLAN;
    plan.eviction = EVICTION_S3FIFO;
    set_plan(&plan);
    work(REQUEST_READ, EXTENT_BYTES, extents / 100, 0, 0);
    double early_ns = work(REQUEST_READ, PAGE_BYTES, TIMED_REQUESTS, 0, extents / 100);
    work(REQUEST_READ, EXTENT_BYTES, extents, 0, 0);
    printf("  a hit takes %.1f us at 1%% full, and %.1f us when full\n", early_ns / NS_PER_US,
           work(REQUEST_READ, PAGE_BYTES, TIMED_REQUESTS, 0, extents) / NS_PER_US);
    report_turns("while filling");

    uint64_t before = status_now().ssd_write_bytes, writes = 0;
    uint64_t checkpoints = status_now().checkpoints;
    for (; writes < extents / 2 || status_now().checkpoints < checkpoints + 2;
         writes += extents / 20)
        work(REQUEST_WRITE, EXTENT_BYTES, extents / 20, 0, extents / 20);
    printf("  journal, checkpoints and index add %.1f%% to the writes\n",
           100 * (double)(status_now().ssd_write_bytes - before) / (double)(writes * EXTENT_BYTES) -
               100);
    report_turns("with writes and checkpoints");

    work(REQUEST_READ, EXTENT_BYTES, extents / 20, extents, 0);
    plan.io_policy.admission = ADMISSION_SECOND_USE;
    set_plan(&plan);
    work(REQUEST_READ, EXTENT_BYTES, TIMED_REQUESTS, 2 * extents, 0);
    report_turns("with evictions");
    struct engine_status status = status_now();
    printf("  %.1f bytes of RAM for each of %s cached, of which %s are dirty\n",
           (double)resident_bytes() / (double)status.used_bytes * PAGE_BYTES,
           size_text(status.used_bytes).text, size_text(status.dirty_bytes).text);
}

/* Guests read meanwhile. It ends once the index has moved to its new table too. */
static void await_change(const struct outcome *outcome, uint64_t extents, const char *phase)
{
    while (!outcome->done || engine->map.index.next.count)
        work(REQUEST_READ, PAGE_BYTES, DEPTH, 0, extents / 100);
    INVARIANT(outcome->result == 0);
    report_turns(phase);
}

static void resize(struct device *ssd, uint64_t size_bytes, uint64_t extents, const char *phase)
{
    struct outcome outcome = {0};
    ssd->size_bytes = max_u64(ssd->size_bytes, size_bytes);
    engine_resize_device(engine, ssd, size_bytes, outcome_set, &outcome);
    await_change(&outcome, extents, phase);
    ssd->size_bytes = size_bytes;
}

/* No restart may follow, as a journal area that moves is not in the file. */
static void change_sizes(struct device *ssd, uint64_t extents)
{
    uint64_t size_bytes = ssd->size_bytes, used_bytes = status_now().used_bytes;
    struct hollow larger = {
        .device = {
            .submit = submit, .loop = &real.loop, .name = "larger", .size_bytes = 4 * size_bytes}};
    struct outcome addition = {0}, removal = {0};
    resize(ssd, size_bytes / 2 * 5, extents, "while the device grows 2.5 times");
    if (slots_can_add(&engine->map.slots, larger.device.size_bytes / PAGE_BYTES)) {
        engine_add_device(engine, &larger.device, 0, outcome_set, &addition);
        await_change(&addition, extents, "while a device of 4 times the size is added");
        INVARIANT(status_now().used_bytes >= used_bytes);
        engine_remove_device(engine, &larger.device, outcome_set, &removal);
        await_change(&removal, extents, "while that device is removed");
    } else {
        puts("  this machine has too little RAM to add a device of 4 times the size");
    }
    resize(ssd, size_bytes / 4 * 3, extents, "while the device shrinks to 3/4 of its first size");
}

static void halve_quota(void)
{
    struct client_plan plan = CLIENT_DEFAULT_PLAN;
    plan.limit_blocks = status_now().capacity_bytes / PAGE_BYTES / 2;
    set_plan(&plan);
    while (status_now().used_bytes > plan.limit_blocks * PAGE_BYTES)
        turn();
    report_turns("while the quota is halved");
}

static double seconds_since(uint64_t start_ns)
{
    return (double)(monotonic_ns() - start_ns) / NS_PER_S;
}

static void call_client(void (*call)(struct client *client, client_callback *done, void *context))
{
    struct outcome outcome = {0};
    call(client, outcome_set, &outcome);
    while (!outcome.done)
        turn();
    INVARIANT(outcome.result == 0);
}

/* Guests wait from the detach to the first answer after the start. */
static void restart(const struct engine_params *params, struct device *disk, const char *state)
{
    struct error error;
    uint64_t start_ns = monotonic_ns(), used_bytes = status_now().used_bytes;
    call_client(client_detach);
    INVARIANT(engine_close(engine, &error) == 0);
    engine_free(engine);
    double stop_seconds = seconds_since(start_ns);
    start_ns = monotonic_ns();
    INVARIANT(engine_open(params, &engine, &error) == 0);
    client = engine_next_client(engine, NULL);
    client_attach(client, disk, true);
    work(REQUEST_FLUSH, 0, 1, 0, 0);
    printf("  %s, a stop takes %.2f s, and a start %.2f s\n", state, stop_seconds,
           seconds_since(start_ns));
    longest_turn_ns = 0;
    while (engine->map.slots.is_loading)
        turn();
    INVARIANT(status_now().used_bytes == used_bytes);
    printf("  all blocks are back after %.1f s\n", seconds_since(start_ns));
    report_turns("while the index loads");
}

/* Each client's reuse reaches over its share twice, so that the solver has to choose. */
static void time_a_plan(void)
{
    static struct planned_client clients[PLANNED_CLIENTS];
    struct planner *planner = planner_new();
    struct plan_input input = {.settings = policy_default_settings(),
                               .ends_epoch = true,
                               .clients = clients,
                               .count = PLANNED_CLIENTS};
    plan_input_take_cache(&input, engine, &ENGINE_DEFAULT_SETTINGS, NS_PER_S);
    for (uint16_t id = 0; id < PLANNED_CLIENTS; id++)
        clients[id] = (struct planned_client){.id = id, .settings = CLIENT_DEFAULT_SETTINGS};
    planner_plan(planner, &input);
    uint64_t extents = 2 * input.capacity_bytes / PLANNED_CLIENTS / EXTENT_BYTES;
    for (uint64_t i = 0; i < PLANNED_CLIENTS * extents / 2; i++)
        planner_observe(planner,
                        &(struct sample){.offset = offset_of(random_below(&random_state, extents)),
                                         .length = EXTENT_BYTES,
                                         .client = i % PLANNED_CLIENTS});
    uint64_t start_ns = monotonic_ns();
    planner_plan(planner, &input);
    printf("  a plan for %u clients takes %.2f s\n", PLANNED_CLIENTS,
           (double)(monotonic_ns() - start_ns) / NS_PER_S);
    planner_free(planner);
}

int main(int argc, char **argv)
{
    uint64_t bytes = 0;
    struct error error;
    struct file file;
    if (argc != 2 || !parse_size(argv[1], &bytes) || bytes < GIB) {
        log_error("give a size of 1G or more");
        return 2;
    }
    setlinebuf(stdout);
    printf("\nA cache of %s:\n", size_text(bytes).text);
    real_loop_init(&real, true);
    INVARIANT(file_open(&file, "scale.journal", FILE_CREATE, &error) == 0);
    unlink("scale.journal");
    uint64_t size = engine_device_bytes_for(bytes, PAGE_BYTES);
    uint64_t index_offset = size - index_bytes_for(bytes / PAGE_BYTES, PAGE_BYTES);
    struct hollow ssd = {{.submit = submit, .loop = &real.loop, .name = "ssd", .size_bytes = size},
                         file_device_new(&real, &file, "the journal"),
                         index_offset - bytes,
                         index_offset,
                         size};
    struct hollow disk = {
        .device = {.submit = submit, .loop = &real.loop, .name = "disk", .size_bytes = DISK_BYTES}};
    struct engine_params params = {.store = {.loop = &real.loop,
                                             .devices = {{&ssd.device, true}},
                                             .device_count = 1,
                                             .block_bytes = PAGE_BYTES},
                                   .settings = ENGINE_DEFAULT_SETTINGS,
                                   .dataless = true};
    INVARIANT(engine_open(&params, &engine, &error) == 0);
    INVARIANT(client_create(engine, &(struct disk_record){.name = "disk"}, &client, &error) == 0);
    client_attach(client, &disk.device, true);
    fill_and_work(bytes / EXTENT_BYTES);
    restart(&params, &disk.device, "with those dirty blocks");
    call_client(client_drain);
    restart(&params, &disk.device, "with no dirty blocks");
    ssd.index_end = 0;
    change_sizes(&ssd.device, bytes / EXTENT_BYTES);
    halve_quota();
    time_a_plan();
    return EXIT_SUCCESS;
}
