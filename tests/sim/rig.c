#include "rig.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/random.h"

/* An audit visits every slot. Small caches get one after each turn, and large ones ever more
 * rarely. */
#define AUDITED_SLOTS_PER_TURN 256UL

static void audit_now(const struct rig *rig)
{
    const char *fault = rig->engine ? engine_audit(rig->engine) : NULL;
    if (!fault)
        return;
    fprintf(stderr, "seed %" PRIu64 ": the audit found this to be false: %s\n", rig->shape.seed,
            fault);
    abort();
}

static void audit_after_turn(struct sim_loop *sim)
{
    struct rig *rig = CONTAINER_OF(sim, struct rig, sim);
    uint64_t slots = rig->shape.slots * rig->shape.caches;
    rig->audit_credit +=
        AUDITED_SLOTS_PER_TURN * AUDITED_SLOTS_PER_TURN / max_u64(slots, AUDITED_SLOTS_PER_TURN) +
        1;
    if (rig->audit_credit < slots)
        return;
    rig->audit_credit = 0;
    audit_now(rig);
}

static struct rig *allocate(struct rig_shape shape)
{
    struct rig *rig = must_calloc(1, sizeof(*rig));
    rig->shape = shape;
    rig->random = shape.seed;
    sim_loop_init(&rig->sim);
    rig->sim.spin_limit = 100000;
    rig->sim.after_turn = audit_after_turn;
    rig->params.settings = ENGINE_DEFAULT_SETTINGS;
    return rig;
}

static uint64_t or_else(uint64_t value, uint64_t fallback)
{
    return value ? value : fallback;
}

struct rig *rig_new(struct rig_shape shape)
{
    shape.caches = (unsigned)or_else(shape.caches, 1);
    shape.clients = (unsigned)or_else(shape.clients, 1);
    shape.block_bytes = (uint32_t)or_else(shape.block_bytes, BLOCK_BYTES_MIN);
    shape.slots = or_else(shape.slots, 256);
    shape.disk_bytes = or_else(shape.disk_bytes, 4 * MIB);
    shape.journal_bytes = or_else(shape.journal_bytes, RIG_JOURNAL_BYTES);
    struct rig *rig = allocate(shape);
    struct loop *loop = &rig->sim.loop;
    uint64_t metadata_bytes =
        JOURNAL_OFFSET + shape.journal_bytes + (uint64_t)shape.ring_spread_pages * PAGE_BYTES;
    for (unsigned i = 0; i < shape.caches; i++)
        rig->caches[i] = sim_disk_new(loop, "ssd",
                                      metadata_bytes + shape.slots * shape.block_bytes +
                                          index_bytes_for(shape.slots, shape.block_bytes),
                                      random_next(&rig->random));
    if (shape.has_rescue)
        rig->rescue = sim_disk_new(loop, "rescue", metadata_bytes, random_next(&rig->random));
    for (unsigned i = 0; i < shape.clients; i++) {
        rig->disks[i] = sim_disk_new(loop, "hdd", shape.disk_bytes, random_next(&rig->random));
        rig->disks[i]->latency_ns *= 4;
    }
    return rig;
}

struct rig *rig_after(const struct rig *rig, enum crash crash, uint64_t seed)
{
    struct rig_shape shape = rig->shape;
    shape.seed = seed;
    struct rig *after = allocate(shape);
    after->params.settings = rig->params.settings;
    memcpy(after->unlisted, rig->unlisted, sizeof(rig->unlisted));
    for (unsigned i = 0; i < RIG_DISKS; i++)
        if (rig->all[i])
            after->all[i] =
                sim_disk_after(rig->all[i], crash, &after->sim.loop, random_next(&after->random));
    return after;
}

void rig_free(struct rig *rig)
{
    audit_now(rig);
    if (rig->engine)
        engine_free(rig->engine);
    for (unsigned i = 0; i < RIG_DISKS; i++)
        if (rig->all[i])
            sim_disk_free(rig->all[i]);
    free(rig);
}

static bool is_empty(const struct sim_disk *disk)
{
    return disk->current[0] == 0 &&
           memcmp(disk->current, disk->current + 1, disk->device.size_bytes - 1) == 0;
}

int rig_open(struct rig *rig)
{
    struct store_params *store = &rig->params.store;
    store->loop = &rig->sim.loop;
    store->device_count = 0;
    for (unsigned i = 0; i < rig->shape.caches; i++)
        if (!rig->unlisted[i])
            store->devices[store->device_count++] =
                (struct cache_device){&rig->caches[i]->device, is_empty(rig->caches[i])};
    store->rescue = rig->rescue ? &rig->rescue->device : NULL;
    store->block_bytes = rig->shape.block_bytes;
    store->journal_bytes = rig->shape.journal_bytes;
    if (rig->shape.ring_spread_pages)
        store->journal_bytes +=
            PAGE_BYTES * random_below(&rig->random, rig->shape.ring_spread_pages + 1);
    store->seed = random_next(&rig->random);
    memset(rig->clients, 0, sizeof(rig->clients));
    return engine_open(&rig->params, &rig->engine, &rig->error);
}

struct device *rig_backing(struct rig *rig, unsigned client)
{
    return rig->wrapper.wrap ? rig->wrapper.wrap(rig->wrapper.context, client)
                             : &rig->disks[client]->device;
}

void rig_attach(struct rig *rig, unsigned client, bool keep_clean)
{
    struct disk_record record = {0};
    snprintf(record.name, sizeof(record.name), "guest%u", client);
    rig->clients[client] = engine_find_client(rig->engine, record.name);
    if (!rig->clients[client])
        INVARIANT(client_create(rig->engine, &record, &rig->clients[client], &rig->error) == 0);
    client_attach(rig->clients[client], rig_backing(rig, client), keep_clean);
}

int rig_detach(struct rig *rig, unsigned client)
{
    int result = rig_call(rig, client, client_detach);
    if (rig->wrapper.unwrap)
        rig->wrapper.unwrap(rig->wrapper.context, client);
    return result;
}

int rig_start(struct rig *rig)
{
    int result = rig_open(rig);
    for (unsigned i = 0; i < rig->shape.clients && result == 0; i++)
        rig_attach(rig, i, !rig->is_disk_changed[i]);
    return result;
}

int rig_close(struct rig *rig)
{
    int result = engine_close(rig->engine, &rig->error);
    engine_free(rig->engine);
    rig->engine = NULL;
    return result;
}

int rig_stop(struct rig *rig)
{
    int detached = 0;
    for (unsigned i = 0; i < rig->shape.clients; i++) {
        int result = rig->clients[i] ? rig_detach(rig, i) : 0;
        detached = detached ? detached : result;
    }
    int result = rig_close(rig);
    return detached ? detached : result;
}

int rig_wait(struct rig *rig, const struct outcome *outcome)
{
    while (!outcome->done)
        rig->sim.loop.turn(&rig->sim.loop);
    return outcome->result;
}

void rig_pass_time(struct rig *rig, uint64_t duration_ns)
{
    sim_loop_run_until(&rig->sim, rig->sim.now_ns + duration_ns);
}

int rig_call(struct rig *rig, unsigned client,
             void (*call)(struct client *client, client_callback *done, void *context))
{
    struct outcome outcome = {0};
    call(rig->clients[client], outcome_set, &outcome);
    return rig_wait(rig, &outcome);
}

static void request_done(struct request *request, int result)
{
    outcome_set(&CONTAINER_OF(request, struct rig_request, request)->outcome, result);
}

void rig_submit(struct rig *rig, unsigned client, struct rig_request *pending,
                struct request request)
{
    *pending = (struct rig_request){.request = request};
    pending->request.done = request_done;
    engine_submit(rig->clients[client], &pending->request);
}

int rig_run(struct rig *rig, unsigned client, struct request request)
{
    struct rig_request pending;
    rig_submit(rig, client, &pending, request);
    return rig_wait(rig, &pending.outcome);
}

struct client_plan rig_plan(enum write_policy policy)
{
    return (struct client_plan){
        .limit_blocks = UINT64_MAX, .weight = 1, .write_policy = policy, .eviction = EVICTION_LRU};
}

struct client_status rig_status(const struct rig *rig, unsigned client)
{
    struct client_status status;
    client_status(rig->clients[client], &status);
    return status;
}
