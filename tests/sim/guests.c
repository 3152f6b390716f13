/* Guests that read, write, flush, trim and zero at once, and check all that they read. */
#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "common/random.h"
#include "world.h"

#define REQUEST_SECTORS_MAX 48U
#define HOT_SECTORS 64U
/* No request waits for a timer unless a device has failed or its disk is frozen. */
#define STUCK_NS (2 * NS_PER_S)

void guests_check(struct world *world, unsigned client, uint64_t first, uint64_t count,
                  const uint32_t *oldest, const uint8_t *data)
{
    for (uint64_t sector = first; sector < first + count; sector++, data += SECTOR_BYTES) {
        const char *fault = model_judge(&world->models[client], sector, oldest[sector], data);
        if (fault)
            world_fail(world, "disk %u, sector %" PRIu64 " holds %s", client, sector, fault);
    }
}

static void note_success(struct guest_request *guest)
{
    const struct request *request = &guest->request;
    struct model *model = &guest->world->models[guest->client];
    uint64_t first = request->offset / SECTOR_BYTES, count = request->length / SECTOR_BYTES;
    if (request->type == REQUEST_READ) {
        guests_check(guest->world, guest->client, first, count, guest->answered_before,
                     guest->data);
    } else if (request->type == REQUEST_FLUSH) {
        model_flush(model, guest->answered_before);
    } else if (request->type == REQUEST_WRITE || request->type == REQUEST_ZERO) {
        model_raise(model->answered, first, count, guest->change);
        if (request->flags & REQUEST_FUA)
            model_raise(model->flushed, first, count, guest->change);
    }
}

static void answered(struct request *request, int result)
{
    struct guest_request *guest = CONTAINER_OF(request, struct guest_request, request);
    struct world *world = guest->world;
    bool declined = result == -ENOTSUP && (request->flags & REQUEST_FAST_ZERO);
    if (result == 0)
        note_success(guest);
    else if (!declined && !world->ssd_failed)
        world_fail(world, "a request of type %d failed: %s", request->type, strerror(-result));
    uint64_t due_ns = freezes_excuse_until(world, guest->client, request->submitted_ns) + STUCK_NS;
    if (world->rig->sim.now_ns > due_ns && !world->ssd_failed)
        world_fail(world, "a request of type %d was stuck", request->type);
    guest->busy = false;
    world->in_flight--;
    if (request->type != REQUEST_READ)
        world_cut(world);
}

uint64_t guests_choose_sector(struct world *world, unsigned client)
{
    bool is_hot = random_below(&world->random, 2);
    return random_below(&world->random, is_hot ? HOT_SECTORS : world_sectors(world, client));
}

static struct request choose_request(struct world *world, unsigned client)
{
    const struct scenario *scenario = world->scenario;
    uint64_t *random = &world->random, dice = random_below(random, 100);
    if (dice < scenario->flush_percent)
        return (struct request){.type = REQUEST_FLUSH};
    uint64_t first = guests_choose_sector(world, client);
    uint64_t count = 1 + random_below(random, random_below(random, 4) ? 12 : REQUEST_SECTORS_MAX);
    struct request request = {
        .type = random_below(random, 3) ? REQUEST_WRITE : REQUEST_READ,
        .flags = random_below(random, 200) < scenario->flush_percent ? REQUEST_FUA : 0,
        .offset = first * SECTOR_BYTES,
        .length = (uint32_t)min_u64(count, world_sectors(world, client) - first) * SECTOR_BYTES};
    if (dice < scenario->flush_percent + scenario->discard_percent) {
        request.type = random_below(random, 2) ? REQUEST_ZERO : REQUEST_TRIM;
        request.flags |= random_below(random, 4) ? 0 : REQUEST_FAST_ZERO;
    } else if (dice == 99) {
        request.type = REQUEST_CACHE;
    }
    return request;
}

static void submit(struct world *world, unsigned client, struct request request)
{
    struct guest_request *guest = world->requests;
    while (guest->busy)
        guest++;
    struct model *model = &world->models[client];
    uint64_t first = request.offset / SECTOR_BYTES, count = request.length / SECTOR_BYTES;
    if (!guest->data)
        guest->data = must_calloc(REQUEST_SECTORS_MAX, SECTOR_BYTES);
    guest->request = request;
    guest->request.data = guest->data;
    guest->request.done = answered;
    guest->world = world;
    guest->client = client;
    guest->busy = true;
    guest->change = ++model->last_change;
    memcpy(guest->answered_before, model->answered, sizeof(model->answered));
    for (uint64_t i = 0; i < count && request.type == REQUEST_WRITE; i++)
        model_fill(model, first + i, guest->change, guest->data + i * SECTOR_BYTES);
    if (request.type == REQUEST_ZERO || request.type == REQUEST_TRIM)
        model_raise(model->zeroed, first, count, guest->change);
    world->in_flight++;
    engine_submit(world->rig->clients[client], &guest->request);
}

static void wait_for_fewer_than(struct world *world, unsigned depth)
{
    while (world->in_flight >= depth)
        world->rig->sim.loop.turn(&world->rig->sim.loop);
}

void guests_work(struct world *world, unsigned requests)
{
    unsigned depth = 1 + (unsigned)random_below(&world->random, WORLD_DEPTH);
    for (unsigned i = 0; i < requests; i++) {
        wait_for_fewer_than(world, depth);
        if (world->crashes == 0)
            events_maybe(world);
        unsigned client = (unsigned)random_below(&world->random, WORLD_CLIENTS);
        submit(world, client, choose_request(world, client));
    }
}

void guests_work_alone(struct world *world, unsigned client, unsigned requests)
{
    for (unsigned i = 0; i < requests; i++) {
        wait_for_fewer_than(world, WORLD_DEPTH / 2);
        submit(world, client, choose_request(world, client));
    }
}

void guests_settle(struct world *world)
{
    wait_for_fewer_than(world, 1);
    freezes_end(world);
    for (unsigned i = 0; i < WORLD_CLIENTS; i++) {
        events_succeeded(world, rig_wait(world->rig, &world->drains[i]), "a drain under load");
        records_settle(world, i);
    }
}

void guests_flush(struct world *world, unsigned client)
{
    submit(world, client, (struct request){.type = REQUEST_FLUSH});
    guests_settle(world);
}
