#include "engine/space/throttle.h"

#include <math.h>
#include <stdlib.h>

#include "common/memory.h"
#include "engine/core/wakeups.h"
#include "engine/limits/limits.h"

#define PAUSE_MAX_NS (150.0 * NS_PER_MS)
/* A timer for less than this would cost more than the pause. */
#define PAUSE_MIN_NS (20 * NS_PER_US)

struct throttle {
    struct client *client;
    struct list paused; /* writes, the oldest first */
    struct task timer;
};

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
        closeness(client->map.dirty, client->cleaning.batch_count, client_dirty_limit(client));
    double worst = fmax(own, shared_closeness(client->engine));
    uint64_t pause = (uint64_t)(PAUSE_MAX_NS * worst * worst * worst);
    return pause < PAUSE_MIN_NS ? 0 : pause;
}

static void release_due(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct throttle, timer)->client;
    struct list *paused = &client->throttle->paused;
    struct loop *loop = client->engine->loop;
    while (!list_is_empty(paused)) {
        struct op *op = CONTAINER_OF(paused->next, struct op, waiter.link);
        uint64_t due_ns = op->piece.started_ns + pause_ns(client);
        if (due_ns > loop_now(loop)) {
            loop_schedule(loop, task, due_ns);
            return;
        }
        list_pop(paused);
        op->waiter.wake(&op->waiter, 0);
    }
}

struct throttle *throttle_new(struct client *client)
{
    struct throttle *throttle = must_calloc(1, sizeof(*throttle));
    throttle->client = client;
    list_init(&throttle->paused);
    task_init(&throttle->timer, release_due);
    return throttle;
}

void throttle_free(struct throttle *throttle)
{
    task_cancel(&throttle->timer);
    free(throttle);
}

bool throttle_has_paused(const struct client *client)
{
    return !list_is_empty(&client->throttle->paused);
}

void throttle_review(struct client *client)
{
    struct loop *loop = client->engine->loop;
    if (!list_is_empty(&client->throttle->paused))
        loop_schedule(loop, &client->throttle->timer, loop_now(loop));
}

bool throttle_pauses(struct op *op, op_step *then)
{
    struct client *client = op->client;
    struct engine *engine = client->engine;
    op->is_throttled = false;
    if (shared_closeness(engine) > 0)
        press_cleaners(engine);
    if (!op->request || op->result < 0 ||
        op->piece.started_ns + pause_ns(client) <= loop_now(engine->loop))
        return false;
    /* The write is done, so others need not wait for its pause. */
    if (op->piece.end >= op->piece.zero_end)
        op_unlock(op);
    struct list *paused = &client->throttle->paused, *later = paused;
    while (later->prev != paused &&
           CONTAINER_OF(later->prev, struct op, waiter.link)->piece.started_ns >
               op->piece.started_ns)
        later = later->prev;
    list_insert_before(later, &op_waiter(op, then)->link);
    hurry_cleaner(client);
    throttle_review(client);
    return true;
}
