#include "engine/schedule/io_queue.h"

#include <math.h>

/* A client counts as at work for so long after a request. */
#define ACTIVE_NS NS_PER_S
#define UTILISATION_NS (250.0 * NS_PER_MS)
#define RESPONSE_REQUESTS 32
#define MEASURED_UNITS 512

#define WINDOW_UNITS_MAX 128
/* A write that goes around dirty data may cross the disk's own queue three times. */
#define UNSTATED_TARGET_NS (60 * NS_PER_MS)
#define UNCONTENDED_TARGET_NS (120 * NS_PER_MS)
#define AWAITED_PATIENCE_NS (30 * NS_PER_MS)
/* A client with more awaited requests than this is a flood, and gets only its share. */
#define AWAITED_MAX 8
/* The mean wait stays this far below a target, as single requests take longer. */
#define TARGET_SHARE 0.6
/* A client with a target goes first until it is this far ahead of its share. */
#define LEAD_UNITS 64

#define BACKGROUND_UNITS 8
/* Background work keeps this share of a saturated disk, as a guest may be waiting for its lock. */
#define BACKGROUND_SHARE_MIN (1.0 / 16)
#define BACKGROUND_PAUSE_MAX_NS (100.0 * NS_PER_MS)

static struct list *link_of(struct io *io)
{
    return (struct list *)io->room;
}

static struct io *io_of(struct list *node)
{
    return CONTAINER_OF(node, struct io, room);
}

static struct lane *lane_of(struct list *node)
{
    return CONTAINER_OF(node, struct lane, link);
}

static uint64_t units_of(const struct io_queue *queue, const struct io *io)
{
    return 1 + (io->type == IO_READ || io->type == IO_WRITE ? io->length / queue->unit_bytes : 0);
}

double io_queue_unit_ns(const struct io_queue *queue)
{
    return queue->done_units ? queue->busy_ns / queue->done_units : 0;
}

void io_queue_forget_speed(struct io_queue *queue)
{
    queue->busy_ns = queue->done_units = 0;
}

static bool schedules(const struct io_queue *queue)
{
    return *queue->is_scheduled && io_queue_unit_ns(queue) > 0;
}

static bool has_guests(const struct io_queue *queue, uint64_t now_ns)
{
    return queue->guest_requests || now_ns < queue->active_until_ns;
}

uint64_t io_queue_target_ns(const struct io_queue *queue)
{
    return schedules(queue) && loop_now(queue->loop) < queue->target_until_ns ? queue->target_ns
                                                                              : 0;
}

double io_queue_response_ns(const struct io_queue *queue)
{
    return has_guests(queue, loop_now(queue->loop)) ? queue->response_ns : io_queue_unit_ns(queue);
}

/* LMST's longest queue: the target times the service rate. */
static uint64_t window_units(const struct io_queue *queue)
{
    bool is_contended = loop_now(queue->loop) < queue->contended_until_ns;
    uint64_t most_ns = is_contended ? UNSTATED_TARGET_NS : UNCONTENDED_TARGET_NS;
    double target_ns = (double)min_u64(io_queue_target_ns(queue) ?: most_ns, most_ns);
    return (uint64_t)fmin(TARGET_SHARE * target_ns / io_queue_unit_ns(queue), WINDOW_UNITS_MAX);
}

uint64_t io_queue_most_bytes(const struct io_queue *queue, const struct lane *lane, unsigned flags)
{
    uint64_t target_ns = io_queue_target_ns(queue), units = UINT32_MAX;
    bool is_background = flags & IO_BACKGROUND;
    if (target_ns && (is_background || lane->target_ns != target_ns))
        units = window_units(queue) / 4;
    if (is_background && schedules(queue) && has_guests(queue, loop_now(queue->loop)))
        units = min_u64(units, BACKGROUND_UNITS);
    return units * queue->unit_bytes;
}

/* Call it before the counts change. */
static void note_time(struct io_queue *queue, uint64_t now_ns)
{
    double elapsed_ns = (double)(now_ns - queue->noted_ns);
    queue->noted_ns = now_ns;
    queue->busy_ns += queue->in_flight_units ? elapsed_ns : 0;
    queue->utilisation += ((queue->guest_requests > 0) - queue->utilisation) * elapsed_ns /
                          (elapsed_ns + UTILISATION_NS);
}

static void start(struct io_queue *queue, struct io *io)
{
    queue->waiting_units -= units_of(queue, io);
    queue->in_flight_units += units_of(queue, io);
    device_submit(io->device, io);
}

static struct lane *next_lane(struct io_queue *queue, uint64_t now_ns)
{
    struct lane *best = NULL;
    queue->virtual_time = INFINITY;
    LIST_FOR_EACH (node, &queue->lanes)
        queue->virtual_time = fmin(queue->virtual_time, lane_of(node)->served);
    LIST_FOR_EACH (node, &queue->lanes) {
        struct lane *lane = lane_of(node);
        if (lane->in_flight == 0)
            return lane;
        /* Subtracting one puts "no target" last. */
        if (lane->served <= queue->virtual_time + LEAD_UNITS / lane->weight &&
            (!best || lane->target_ns - 1 < best->target_ns - 1 ||
             (lane->target_ns == best->target_ns && lane->served < best->served)))
            best = lane;
    }
    bool is_limited =
        best && schedules(queue) && (queue->is_shared || now_ns < queue->contended_until_ns);
    if (is_limited &&
        queue->in_flight_units + units_of(queue, io_of(best->waiting.next)) > window_units(queue))
        return NULL;
    return best;
}

static void start_in_lane(struct io_queue *queue, struct lane *lane, struct io *io)
{
    list_remove(link_of(io));
    if (list_is_empty(&lane->waiting)) {
        list_remove(&lane->link);
        lane->awaited_since_ns = 0;
    }
    lane->served += (double)units_of(queue, io) / lane->weight;
    lane->in_flight++;
    start(queue, io);
}

static void start_overdue(struct io_queue *queue, struct lane *lane, uint64_t now_ns)
{
    if (!lane->awaited_since_ns || now_ns < lane->awaited_since_ns + AWAITED_PATIENCE_NS ||
        lane->awaited > AWAITED_MAX)
        return;
    lane->awaited_since_ns = 0;
    LIST_FOR_EACH_SAFE (node, &lane->waiting)
        if (io_of(node)->flags & IO_AWAITED)
            start_in_lane(queue, lane, io_of(node));
}

static void start_guests(struct io_queue *queue, uint64_t now_ns)
{
    LIST_FOR_EACH_SAFE (node, &queue->lanes)
        start_overdue(queue, lane_of(node), now_ns);
    for (struct lane *lane; !list_is_empty(&queue->lanes) && (lane = next_lane(queue, now_ns));)
        start_in_lane(queue, lane, io_of(lane->waiting.next));
}

static void start_background(struct io_queue *queue, uint64_t now_ns)
{
    while (!list_is_empty(&queue->background)) {
        bool yields = schedules(queue) && has_guests(queue, now_ns);
        if (yields && queue->background_in_flight)
            return;
        if (yields && now_ns < queue->background_from_ns) {
            if (!task_is_pending(&queue->task))
                loop_schedule(queue->loop, &queue->task, queue->background_from_ns);
            return;
        }
        queue->background_in_flight++;
        start(queue, io_of(list_pop(&queue->background)));
    }
}

static void pause_ended(struct task *task)
{
    struct io_queue *queue = CONTAINER_OF(task, struct io_queue, task);
    note_time(queue, loop_now(queue->loop));
    start_background(queue, queue->noted_ns);
}

static void note_guest(struct io_queue *queue, struct lane *lane, uint64_t now_ns)
{
    if (lane->last_submission != queue->submissions && has_guests(queue, now_ns))
        queue->contended_until_ns = now_ns + ACTIVE_NS;
    if (lane->target_ns &&
        (lane->target_ns <= queue->target_ns || now_ns >= queue->target_until_ns)) {
        queue->target_ns = lane->target_ns;
        queue->target_until_ns = now_ns + ACTIVE_NS;
    }
    lane->last_submission = ++queue->submissions;
    queue->active_until_ns = now_ns + ACTIVE_NS;
    queue->guest_requests++;
}

static void note_awaited(struct lane *lane, struct io *io, uint64_t now_ns)
{
    io->flags |= IO_AWAITED;
    lane->awaited++;
    lane->last_awaited_ns = now_ns;
    lane->awaited_since_ns = lane->awaited_since_ns ?: now_ns;
}

static void join_lane(struct io_queue *queue, struct lane *lane, struct io *io, uint64_t now_ns)
{
    note_guest(queue, lane, now_ns);
    if (!lane->waiting.next || list_is_empty(&lane->waiting)) {
        /* Neither a rest nor a time alone on the disk is carried over. */
        lane->served = fmin(fmax(lane->served, queue->virtual_time),
                            queue->virtual_time + 2 * LEAD_UNITS / lane->weight);
        list_init(&lane->waiting);
        list_append(&queue->lanes, &lane->link);
    }
    list_append(&lane->waiting, link_of(io));
    if (io->flags & IO_AWAITED)
        note_awaited(lane, io, now_ns);
}

void io_queue_submit(struct io_queue *queue, struct lane *lane, struct device *device,
                     struct io *io)
{
    uint64_t now_ns = loop_now(queue->loop);
    note_time(queue, now_ns);
    io->device = device;
    queue->waiting_units += units_of(queue, io);
    if (io->flags & IO_BACKGROUND) {
        list_append(&queue->background, link_of(io));
        start_background(queue, now_ns);
    } else {
        join_lane(queue, lane, io, now_ns);
        start_guests(queue, now_ns);
    }
}

void io_queue_promote(struct io_queue *queue, struct lane *lane, const void *owner, unsigned flags)
{
    uint64_t now_ns = loop_now(queue->loop);
    note_time(queue, now_ns);
    LIST_FOR_EACH_SAFE (node, &queue->background) {
        struct io *io = io_of(node);
        if (io->owner != owner)
            continue;
        list_remove(node);
        io->flags &= ~(unsigned)IO_BACKGROUND;
        join_lane(queue, lane, io, now_ns);
    }
    if ((flags & IO_AWAITED) && lane->waiting.next)
        LIST_FOR_EACH (node, &lane->waiting)
            if (io_of(node)->owner == owner && !(io_of(node)->flags & IO_AWAITED))
                note_awaited(lane, io_of(node), now_ns);
    start_guests(queue, now_ns);
}

void io_queue_done(struct io_queue *queue, struct lane *lane, const struct io *io,
                   uint64_t submitted_ns)
{
    uint64_t now_ns = loop_now(queue->loop), units = units_of(queue, io);
    note_time(queue, now_ns);
    queue->in_flight_units -= units;
    queue->done_units += (double)units;
    if (queue->done_units > MEASURED_UNITS) {
        queue->done_units /= 2;
        queue->busy_ns /= 2;
    }
    if (io->flags & IO_BACKGROUND) {
        double spare = fmax(1 - queue->utilisation, BACKGROUND_SHARE_MIN);
        double pause_ns = (double)units * io_queue_unit_ns(queue) * (1 - spare) / spare;
        queue->background_from_ns = now_ns + (uint64_t)fmin(pause_ns, BACKGROUND_PAUSE_MAX_NS);
        queue->background_in_flight--;
    } else {
        queue->response_ns +=
            ((double)(now_ns - submitted_ns) - queue->response_ns) / RESPONSE_REQUESTS;
        queue->guest_requests--;
        lane->in_flight--;
        lane->awaited -= (io->flags & IO_AWAITED) != 0;
    }
    start_guests(queue, now_ns);
    start_background(queue, now_ns);
}

void io_queue_init(struct io_queue *queue, struct loop *loop, uint32_t unit_bytes,
                   const bool *is_scheduled)
{
    *queue = (struct io_queue){.loop = loop,
                               .unit_bytes = unit_bytes,
                               .is_scheduled = is_scheduled,
                               .noted_ns = loop_now(loop)};
    list_init(&queue->lanes);
    list_init(&queue->background);
    task_init(&queue->task, pause_ended);
}

void io_queue_cancel(struct io_queue *queue)
{
    list_init(&queue->lanes);
    list_init(&queue->background);
    task_cancel(&queue->task);
}
