/* Guests that read, write, flush, trim and zero at once, and check all that they read. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/random.h"
#include "world.h"

/* No request waits for a timer unless a device has failed or its disk is frozen. */
#define STUCK_NS (2 * NS_PER_S)
#define FLUSH_RETRIES 3U
#define FILL_BYTES (256 * KIB)

static bool is_change(const struct request *request)
{
    return request->type == REQUEST_WRITE || request->type == REQUEST_ZERO ||
           request->type == REQUEST_TRIM;
}

static bool has_partial_sector(const struct request *request)
{
    return (request->offset | request->length) % SECTOR_BYTES != 0;
}

static void note_success(struct guest_request *guest)
{
    const struct request *request = &guest->request;
    struct world *world = guest->world;
    struct model *model = &world->models[guest->client];
    if (request->type == REQUEST_READ)
        checks_data(world, guest->client,
                    &(struct read_result){guest->range, guest->number, guest->floors, guest->data});
    else if (request->type == REQUEST_FLUSH)
        model_flush(model, guest->floors);
    else if (request->type == REQUEST_WRITE || request->type == REQUEST_ZERO)
        model_answer(model, guest->range, guest->number, request->flags & REQUEST_FUA);
    world->tally->flushes_repaired += guest->retries > 0 && servers_may_lose(world, guest->client);
    world->tally->partial_sectors += is_change(request) && has_partial_sector(request);
    world->tally->split_requests += request->length > MIB;
}

static void note_failure(const struct guest_request *guest, int result)
{
    const struct request *request = &guest->request;
    struct world *world = guest->world;
    bool reads = request->type == REQUEST_READ || request->type == REQUEST_CACHE;
    if (result == -ENOTSUP && (request->flags & REQUEST_FAST_ZERO))
        return;
    world->tally->flushes_refused +=
        guest->retries > 0 && world->models[guest->client].may_lose_unflushed;
    if (reads && model_is_rotten(&world->models[guest->client], guest->range, guest->floors))
        world->tally->rotten_reads++;
    else if (faults_excuse(world, guest->client))
        world->tally->disk_errors += !world->ssd_failed;
    else
        world_fail(world, "a request of type %d failed: %s", request->type, strerror(-result));
}

void guests_free_request(struct guest_request *guest)
{
    free(guest->data);
    free(guest->floors);
    *guest = (struct guest_request){0};
}

/* Neither a trim nor a failed change promises anything, so neither is sent to a server again. */
static void end_change(const struct guest_request *guest, int result)
{
    struct model *model = &guest->world->models[guest->client];
    if (servers_may_lose(guest->world, guest->client) &&
        (result < 0 || guest->request.type == REQUEST_TRIM))
        model_allow_undoing(model, guest->range, guest->number);
    model_end_change(model, guest->range);
}

/* As qemu does with werror=stop, so that its guest sees only the last answer. */
static bool retry_flush(struct guest_request *guest)
{
    struct world *world = guest->world;
    if (guest->request.type != REQUEST_FLUSH || guest->retries == FLUSH_RETRIES ||
        !faults_excuse(world, guest->client))
        return false;
    guest->retries++;
    engine_submit(world->rig->clients[guest->client], &guest->request);
    return true;
}

static void answered(struct request *request, int result)
{
    struct guest_request *guest = CONTAINER_OF(request, struct guest_request, request);
    struct world *world = guest->world;
    bool may_cut = request->type != REQUEST_READ;
    if (result < 0 && retry_flush(guest))
        return;
    if (result == 0)
        note_success(guest);
    else
        note_failure(guest, result);
    if (is_change(request))
        end_change(guest, result);
    uint64_t due_ns = freezes_excuse_until(world, guest->client, request->submitted_ns) + STUCK_NS;
    if (world->rig->sim.now_ns > due_ns && !faults_excuse(world, guest->client))
        world_fail(world, "a request of type %d was stuck", request->type);
    guest->busy = false;
    world->in_flight--;
    if (may_cut)
        world_cut(world);
}

/* Half of all requests go to the first eighth of the disk. */
uint64_t guests_choose_offset(struct world *world, unsigned client)
{
    uint32_t unit_bytes = world->scenario->unit_bytes;
    uint64_t units = world_disk_bytes(world, client) / unit_bytes;
    bool is_hot = random_below(&world->random, 2);
    return random_below(&world->random, is_hot ? units / 8 : units) * unit_bytes;
}

static uint32_t choose_length(struct world *world, uint64_t room_bytes)
{
    const struct scenario *scenario = world->scenario;
    uint64_t most = scenario->request_bytes / scenario->unit_bytes;
    if (random_below(&world->random, 4))
        most /= scenario->unit_bytes < SECTOR_BYTES ? 16 : 4;
    return (uint32_t)min_u64((1 + random_below(&world->random, most)) * scenario->unit_bytes,
                             room_bytes);
}

/* Three in four reads and writes go on where the last one of their kind has ended. */
static void join_stream(struct world *world, unsigned client, struct request *request)
{
    uint64_t *end = &world->stream_ends[client][request->type == REQUEST_WRITE];
    uint64_t disk_bytes = world_disk_bytes(world, client);
    if (random_below(&world->random, 4) == 0)
        return;
    request->offset = *end;
    request->length = (uint32_t)min_u64(request->length, disk_bytes - *end);
    *end = (*end + request->length) % disk_bytes;
}

static struct request choose_request(struct world *world, unsigned client)
{
    const struct scenario *scenario = world->scenario;
    uint64_t *random = &world->random, dice = random_below(random, 100);
    /* No write of a guest that flushes goes around the cache gently. */
    unsigned flush_percent = scenario->has_streams && client == 0 ? 0 : scenario->flush_percent;
    if (dice < flush_percent)
        return (struct request){.type = REQUEST_FLUSH};
    struct request request = {.offset = guests_choose_offset(world, client)};
    request.length = choose_length(world, world_disk_bytes(world, client) - request.offset);
    request.type = random_below(random, 3) ? REQUEST_WRITE : REQUEST_READ;
    request.flags = random_below(random, 200) < flush_percent ? REQUEST_FUA : 0;
    if (dice < flush_percent + scenario->discard_percent) {
        request.type = random_below(random, 2) ? REQUEST_ZERO : REQUEST_TRIM;
        request.flags |= random_below(random, 4) ? 0 : REQUEST_FAST_ZERO;
    } else if (dice == 99) {
        request.type = REQUEST_CACHE;
    } else if (scenario->has_streams) {
        join_stream(world, client, &request);
    }
    if (request.type != REQUEST_READ && scenario->write_bytes)
        request.length = 1 + (request.length - 1) % scenario->write_bytes;
    return request;
}

static bool may_be_split(const struct request *request)
{
    if (request->type != REQUEST_WRITE && is_change(request) && has_partial_sector(request))
        return true;
    return request->length &&
           request->offset / MIB != (request->offset + request->length - 1) / MIB;
}

/* The model counts on the order of arrival, which the engine keeps only within one piece. */
static void await_unordered(struct world *world, unsigned client, const struct request *request)
{
    for (unsigned i = 0; i < world->scenario->depth; i++) {
        const struct guest_request *guest = &world->requests[i];
        const struct request *other = &guest->request;
        while (guest->busy && guest->client == client &&
               other->offset < request->offset + request->length &&
               request->offset < other->offset + other->length &&
               (may_be_split(request) || may_be_split(other)))
            world_turn(world);
    }
}

static void note_change(struct guest_request *guest)
{
    struct world *world = guest->world;
    struct model *model = &world->models[guest->client];
    enum request_type type = guest->request.type;
    world->tally->raced_read_ahead += sim_disk_reads_ahead(
        world->rig->disks[guest->client], guest->request.offset, guest->request.length);
    model_begin_change(model, guest->range);
    if (type == REQUEST_WRITE)
        model_fill(model, guest->range, guest->number, guest->data);
    else
        model_allow_zeroes(model, guest->range, guest->number);
    /* The cache drops its blocks, and a disk that refuses or loses the trim has older data. */
    bool is_refused = type == REQUEST_TRIM && world->rig->disks[guest->client]->faults.no_trim;
    if (is_refused || (type == REQUEST_TRIM && servers_may_lose(world, guest->client))) {
        model_allow_anything(model, guest->range, guest->number);
        world->tally->refused_trims += is_refused;
    }
}

static void submit(struct world *world, unsigned client, struct request request)
{
    struct model *model = &world->models[client];
    await_unordered(world, client, &request);
    struct guest_request *guest = world->requests;
    while (guest->busy)
        guest++;
    guests_free_request(guest);
    uint64_t covered = request.type == REQUEST_FLUSH ? world->scenario->disk_bytes : request.length;
    *guest = (struct guest_request){.request = request,
                                    .world = world,
                                    .client = client,
                                    .busy = true,
                                    .number = ++model->last_request,
                                    .range = model_range(model, request.offset, covered)};
    guest->data = must_calloc(request.length + 1, 1);
    guest->request.data = guest->data;
    guest->request.done = answered;
    if (is_change(&request))
        note_change(guest);
    else
        guest->floors = model_floors(model, guest->range, request.type == REQUEST_FLUSH);
    world->in_flight++;
    engine_submit(world->rig->clients[client], &guest->request);
}

void guests_await_fewer_than(struct world *world, unsigned depth)
{
    while (world->in_flight >= depth)
        world_turn(world);
}

void guests_work(struct world *world, unsigned requests)
{
    unsigned most = world->scenario->depth, least = most > SHALLOW_DEPTH ? most * 3 / 4 : 1;
    unsigned depth = least + (unsigned)random_below(&world->random, most - least + 1);
    for (unsigned i = 0; i < requests; i++) {
        guests_await_fewer_than(world, depth);
        if (world->crashes == 0)
            events_maybe(world);
        unsigned client = (unsigned)random_below(&world->random, world->scenario->clients);
        submit(world, client, choose_request(world, client));
    }
}

void guests_work_alone(struct world *world, unsigned client, unsigned requests)
{
    for (unsigned i = 0; i < requests; i++) {
        guests_await_fewer_than(world, world->scenario->depth / 2);
        submit(world, client, choose_request(world, client));
    }
}

void guests_fill_disks(struct world *world)
{
    for (unsigned client = 0; client < world->scenario->clients; client++) {
        for (uint64_t at = 0; at + FILL_BYTES <= world_disk_bytes(world, client);
             at += FILL_BYTES) {
            submit(world, client,
                   (struct request){.type = REQUEST_WRITE, .offset = at, .length = FILL_BYTES});
            guests_await_fewer_than(world, 1);
        }
    }
}

void guests_settle(struct world *world)
{
    guests_await_fewer_than(world, 1);
    freezes_end(world);
    for (unsigned i = 0; i < world->scenario->clients; i++) {
        events_drained(world, i, rig_wait(world->rig, &world->drains[i]));
        world->drains[i].result = 0;
        records_settle(world, i);
    }
}

void guests_begin_zeroing(struct world *world, unsigned client)
{
    submit(world, client,
           (struct request){.type = REQUEST_ZERO,
                            .length = (uint32_t)world_disk_bytes(world, client)});
}

void guests_flush(struct world *world, unsigned client)
{
    submit(world, client, (struct request){.type = REQUEST_FLUSH});
    guests_settle(world);
}
