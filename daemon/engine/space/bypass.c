#include "engine/space/bypass.h"

#include <math.h>
#include <stdlib.h>

#include "common/memory.h"
#include "common/plan/disk_speed.h"
#include "engine/schedule/port.h"

/* Writes may take this share longer in all, and one in so many may take much longer. */
#define WAIT_SHARE 0.03
#define WRITES_PER_SLOW_ONE 256
#define SLOW_FACTOR 1.5
#define USUAL_DEVIATIONS 3
/* The allowance is saved up only for so many seeks, and one usual burst. */
#define SAVED_SEEKS 4
#define MEAN_OF_BYTES (2 * MIB)
#define MEAN_OF_WRITES 64U

struct bypass {
    double cached_kib_ns;    /* what the latest writes of streams took in the cache */
    double deviation_kib_ns; /* how far from that mean they were, on average */
    double spare_ns, spare_writes;
    uint64_t measured_bytes, answered_ns;
    uint64_t end; /* of the last write that went around */
    unsigned in_flight;
};

struct bypass *bypass_new(void)
{
    return must_calloc(1, sizeof(struct bypass));
}

void bypass_free(struct bypass *bypass)
{
    free(bypass);
}

static bool continues_on_disk(const struct op *op)
{
    const struct bypass *bypass = op->client->bypass;
    const struct disk_queue *disk = op->client->port->disk;
    if (op->piece.offset != bypass->end || disk->queue.background_in_flight ||
        disk->queue.guest_requests > bypass->in_flight)
        return false;
    return bypass->in_flight || disk->head == op->piece.offset;
}

/* How much longer than their mean cached writes of this length often take. */
static double usual_excess_ns(const struct op *op)
{
    return USUAL_DEVIATIONS * op->client->bypass->deviation_kib_ns * op->request->length / KIB;
}

static bool is_slow(const struct op *op, double excess_ns)
{
    double cached_ns = op->client->bypass->cached_kib_ns * op->request->length / KIB;
    return excess_ns > fmax((SLOW_FACTOR - 1) * cached_ns, usual_excess_ns(op));
}

bool bypass_is_harmless(const struct op *op)
{
    const struct bypass *bypass = op->client->bypass;
    const struct port *port = op->client->port;
    struct disk_speed speed = disk_speed_of(&port->disk_fit);
    if (bypass->measured_bytes < MEAN_OF_BYTES)
        return false;
    /* In a simulation without times, every device answers at once. */
    if (bypass->cached_kib_ns == 0)
        return true;
    if (bypass->cached_kib_ns < speed.kib_ns || bypass->spare_ns < 0 || bypass->spare_writes < 0)
        return false;
    if (continues_on_disk(op))
        return true;
    const struct io_queue *queue = &port->disk->queue;
    double delay_ns =
        WRITE_SEEK_SHARE * speed.seek_ns +
        (double)(queue->in_flight_units + queue->waiting_units) * io_queue_unit_ns(queue);
    return bypass->in_flight == 0 && delay_ns <= bypass->spare_ns &&
           (bypass->spare_writes >= WRITES_PER_SLOW_ONE || !is_slow(op, delay_ns));
}

void bypass_note_around(struct op *op)
{
    struct bypass *bypass = op->client->bypass;
    if (op->request->type != REQUEST_WRITE)
        return;
    bypass->in_flight += !op->went_around;
    bypass->end = op->piece.end;
    op->went_around = true;
}

/*
 * A deep queue is answered in bursts, so a mean needs many writes. But it covers only about half of
 * the stream so far, so that a new stream is not judged by the pace at which the last one ended.
 */
static uint64_t mean_span_bytes(const struct request *request)
{
    uint64_t length = request->length;
    return max_u64(max_u64(MEAN_OF_BYTES, 2 * length),
                   min_u64(MEAN_OF_WRITES * length, request->pattern.run_bytes / 2));
}

static void measure(struct bypass *bypass, const struct request *request, double took_ns)
{
    uint32_t length = request->length;
    bool is_first = bypass->measured_bytes == 0;
    bypass->measured_bytes = min_u64(bypass->measured_bytes + length, mean_span_bytes(request));
    double share = length / (double)bypass->measured_bytes,
           surprise = took_ns * KIB / length - bypass->cached_kib_ns;
    bypass->cached_kib_ns += share * surprise;
    if (!is_first)
        bypass->deviation_kib_ns += share * (fabs(surprise) - bypass->deviation_kib_ns);
}

static void charge(const struct op *op, double took_ns)
{
    struct bypass *bypass = op->client->bypass;
    double cached_ns = bypass->cached_kib_ns * op->request->length / KIB;
    double most_ns =
        SAVED_SEEKS * disk_speed_of(&op->client->port->disk_fit).seek_ns + usual_excess_ns(op);
    bypass->spare_ns +=
        op->went_around ? (1 + WAIT_SHARE) * cached_ns - took_ns : WAIT_SHARE * took_ns;
    bypass->spare_ns = fmin(bypass->spare_ns, most_ns);
    bypass->spare_writes = fmin(bypass->spare_writes + 1, 2 * WRITES_PER_SLOW_ONE);
    if (op->went_around && is_slow(op, took_ns - cached_ns))
        bypass->spare_writes -= WRITES_PER_SLOW_ONE;
}

/* Time in which an earlier write was unanswered too is not this one's. */
void bypass_note_answer(const struct op *op)
{
    struct bypass *bypass = op->client->bypass;
    const struct request *request = op->request;
    uint64_t now_ns = loop_now(op->client->engine->loop);
    double took_ns = (double)(now_ns - max_u64(request->submitted_ns, bypass->answered_ns));
    bypass->answered_ns = now_ns;
    bypass->in_flight -= op->went_around;
    if (op->client->plan.io_policy.bypass_is_gentle)
        charge(op, took_ns);
    if (!op->went_around && request->pattern.run_bytes >= STREAM_BYTES_MIN)
        measure(bypass, request, took_ns);
}
