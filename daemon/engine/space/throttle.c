/*
 * Slows writers down to the pace of their cleaner before they reach a dirty limit. A write that
 * made more sectors dirty is answered after a pause, which grows as the limit comes closer. Blocks
 * count as gone once the disk has them, so the pause does not jump at the end of a batch.
 */
#include <math.h>

#include "engine/private.h"

#define PAUSE_MAX_NS (150.0 * NS_PER_MS)
#define CROWDED_NS (20.0 * NS_PER_MS)
/* A timer for less than this would cost more than the pause. */
#define PAUSE_MIN_NS (20 * NS_PER_US)

bool is_disk_crowded(const struct client *client)
{
    return client->disk_lane.awaited * io_queue_unit_ns(&client->disk->queue) >= CROWDED_NS;
}

/* From 0 where cleaning starts, to 1 halfway from there to the limit. The rest is for a batch. */
static double closeness(uint64_t dirty, uint64_t written, uint64_t limit)
{
    uint64_t start = cleaning_threshold(limit), level = dirty - min_u64(dirty, written);
    return level <= start ? 0
                          : fmin(2.0 * (double)(level - start) / (double)(limit - start + 1), 1);
}

static double shared_closeness(const struct engine *engine)
{
    return closeness(engine->map.dirty, engine->written_back, engine_dirty_room(engine));
}

/* The cube spans the paces of all disks, and leaves a short burst almost alone. */
static uint64_t pause_ns(const struct client *client)
{
    if (!cleaner_can_help(client))
        return 0;
    double own =
        closeness(client->map.dirty, client->cleaner.batch_count, client_dirty_limit(client));
    double worst = fmax(own, shared_closeness(client->engine));
    uint64_t pause = (uint64_t)(PAUSE_MAX_NS * worst * worst * worst);
    return pause < PAUSE_MIN_NS ? 0 : pause;
}

static void release_due(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct client, throttle.timer);
    struct list *paused = &client->throttle.paused;
    struct loop *loop = client->engine->loop;
    while (!list_is_empty(paused)) {
        struct op *op = CONTAINER_OF(paused->next, struct op, waiter.link);
        uint64_t due_ns = op->piece_started_ns + pause_ns(client);
        if (due_ns > loop_now(loop)) {
            loop_schedule(loop, task, due_ns);
            return;
        }
        list_pop(paused);
        op->waiter.wake(&op->waiter, 0);
    }
}

void throttle_init(struct client *client)
{
    list_init(&client->throttle.paused);
    task_init(&client->throttle.timer, release_due);
}

void throttle_review(struct client *client)
{
    struct loop *loop = client->engine->loop;
    if (!list_is_empty(&client->throttle.paused))
        loop_schedule(loop, &client->throttle.timer, loop_now(loop));
}

bool throttle_pauses(struct op *op, op_step *then)
{
    struct client *client = op->client;
    struct engine *engine = client->engine;
    op->is_throttled = false;
    if (shared_closeness(engine) > 0)
        cleaners_press(engine);
    if (!op->request || op->result < 0 ||
        op->piece_started_ns + pause_ns(client) <= loop_now(engine->loop))
        return false;
    /* The write is done, so others need not wait for its pause. */
    if (op->end >= op->zero_end)
        range_lock_release(&client->locks, &op->lock, engine->loop);
    struct list *paused = &client->throttle.paused, *later = paused;
    while (later->prev != paused &&
           CONTAINER_OF(later->prev, struct op, waiter.link)->piece_started_ns >
               op->piece_started_ns)
        later = later->prev;
    list_insert_before(later, &op_waiter(op, then)->link);
    cleaner_hurry(client);
    throttle_review(client);
    return true;
}
