/* Admits a client's requests in order, as buffers allow, and cuts each into pieces. */
#include <errno.h>

#include "engine/private.h"

#define DISCARD_PIECE_BYTES GIB

static void admit_soon(struct client *client)
{
    loop_defer(client->engine->loop, &client->admission);
}

static bool is_cached(const struct client *client, uint64_t offset)
{
    uint64_t block = offset / client->engine->block_bytes;
    return map_find(&client->map, block) || ram_has(client, block);
}

static bool is_valid(const struct client *client, const struct request *request)
{
    uint64_t size = client->record.size_bytes;
    if (request->type == REQUEST_FLUSH)
        return true;
    return request->type <= REQUEST_CACHE && request->offset <= size &&
           request->length <= size - request->offset &&
           (request->length > 0 || request->type != REQUEST_EXTENTS);
}

/* 0, or the error with which the request is answered without being carried out. */
static int refusal_of(const struct client *client, const struct request *request)
{
    if (client->is_read_only && request_changes_data(request))
        return -EROFS;
    return is_valid(client, request) ? 0 : -EINVAL;
}

void client_set_read_only(struct client *client, bool is_read_only)
{
    client->is_read_only = is_read_only;
}

static bool needs_flush(const struct request *request)
{
    return request->type == REQUEST_FLUSH ||
           (request_changes_data(request) && (request->flags & REQUEST_FUA));
}

static void observe(struct client *client, const struct request *request)
{
    const struct engine_params *params = &client->engine->params;
    bool is_write = request->type == REQUEST_WRITE;
    params->observe(
        params->observe_context,
        &(struct sample){.time_ns = request->submitted_ns,
                         .offset = request->offset,
                         .length = request->length,
                         .client = client->id,
                         .is_write = is_write,
                         .follows_flush = client->has_flushed,
                         .is_cached = !is_write && is_cached(client, request->offset) &&
                                      is_cached(client, request->offset + request->length - 1),
                         .pattern = request->pattern});
    client->has_flushed = false;
}

void engine_submit(struct client *client, struct request *request)
{
    INVARIANT(client->backing);
    request->submitted_ns = loop_now(client->engine->loop);
    client->has_worked = true;
    request->progress = 0;
    request->pattern = (struct pattern){0};
    list_append(&client->queued, &request->link);
    admit_soon(client);
    if ((request->type == REQUEST_READ || request->type == REQUEST_WRITE) && request->length &&
        refusal_of(client, request) == 0) {
        request->pattern = pattern_of(&client->patterns, request->type == REQUEST_WRITE,
                                      request->offset, request->length, client->unanswered > 0);
        if (client->engine->params.observe)
            observe(client, request);
    }
    client->has_flushed |= needs_flush(request);
    client->unanswered++;
}

static void answer(struct op *op)
{
    struct request *request = op->request;
    struct client_counters *counters = &op->client->counters;
    uint64_t elapsed_ns = loop_now(op->client->engine->loop) - request->submitted_ns;
    flusher_note_answer(op);
    if (request->type == REQUEST_READ) {
        counters->read_requests++;
        counters->read_ns += elapsed_ns;
    } else if (request->type == REQUEST_WRITE) {
        counters->write_requests++;
        counters->write_ns += elapsed_ns;
    } else if (request->type == REQUEST_FLUSH) {
        counters->flush_requests++;
    }
    uint64_t target_ns = op->client->plan.latency_target_ns;
    counters->target_misses += target_ns && elapsed_ns > target_ns &&
                               (request->type == REQUEST_READ || request->type == REQUEST_WRITE);
    counters->failed_requests += op->result < 0 && op->result != -ENOTSUP;
    op->client->unanswered--;
    op->request = NULL;
    request->done(request, op->result);
}

static void retire(struct op *op)
{
    struct client *client = op->client;
    if (op->request)
        answer(op);
    if (op->memory)
        arena_give(&client->arena, op->memory, op->memory_bytes);
    op->memory = NULL;
    op->blocks_in_use = 0;
    list_insert_before(client->idle_ops.next, &op->waiter.link);
    client->active_ops--;
    if (!list_is_empty(&client->queued))
        admit_soon(client);
    if (client->leaving.done)
        client_wake(client);
}

void op_answer_early(struct op *op)
{
    if (op->is_last && op->end >= op->zero_end && !needs_flush(op->request))
        answer(op);
}

static uint64_t data_piece_end(const struct op *op, uint64_t offset, uint64_t end)
{
    uint64_t unit = op->client->plan.by_bins ? BIN_BYTES : op->client->engine->block_bytes;
    return min_u64(end, round_down(offset, unit) + PIECE_BYTES);
}

/*
 * Whole sectors go first, so that a fast zero fails before anything has changed. What is left of
 * the sectors at either end is then written, or for a trim left alone.
 */
static void cut_discard(struct op *op)
{
    const struct request *request = op->request;
    uint64_t end = request->offset + request->length;
    uint64_t middle = min_u64(round_up(request->offset, SECTOR_BYTES), end);
    uint64_t tail = max_u64(round_down(end, SECTOR_BYTES), middle);
    uint64_t at = middle + request->progress;
    if (at < tail) {
        op_set_piece(op, at, min_u64(tail, round_down(at, PIECE_BYTES) + DISCARD_PIECE_BYTES));
        return;
    }
    op->type = REQUEST_WRITE;
    if (at < end)
        op_set_piece(op, tail, end);
    else
        op_set_piece(op, request->offset, middle);
}

static void next_piece(struct op *op)
{
    struct request *request = op->request;
    if (op->result < 0 || !request) {
        retire(op);
        return;
    }
    if (request->progress == request->length || request->type == REQUEST_FLUSH) {
        if (needs_flush(request))
            flush_begin(op, retire);
        else
            retire(op);
        return;
    }
    uint64_t offset = request->offset + request->progress, end = request->offset + request->length;
    op->type = request->type;
    op->piece_started_ns =
        request->progress ? loop_now(op->client->engine->loop) : request->submitted_ns;
    if (op->type == REQUEST_ZERO || op->type == REQUEST_TRIM)
        cut_discard(op);
    else
        op_set_piece(op, offset,
                     op->type == REQUEST_EXTENTS ? end : data_piece_end(op, offset, end));
    request->progress += (uint32_t)(op->end - op->offset);
    op->is_last = request->progress == request->length;

    op->may_widen = false;
    op->reads_ram = op->type == REQUEST_READ || op->type == REQUEST_CACHE;
    if (op->reads_ram)
        read_begin(op);
    else if (op->type == REQUEST_EXTENTS)
        extents_begin(op);
    else if (op->type != REQUEST_WRITE)
        discard_begin(op);
    else if (request->type != REQUEST_TRIM)
        write_begin(op);
    else
        op_yield(op, next_piece);
}

void op_end_piece(struct op *op)
{
    if (op->is_throttled && throttle_pauses(op, op_end_piece))
        return;
    if (op->result == 0 && op->end < op->zero_end) {
        op_yield(op, discard_resume);
        return;
    }
    op->zero_end = 0;
    if (op->lock.granted)
        range_lock_release(&op->client->locks, &op->lock, op->client->engine->loop);
    if (op->is_last)
        next_piece(op);
    else
        op_yield(op, next_piece);
}

static uint64_t blocks_needed(const struct client *client, const struct request *request)
{
    uint32_t block_bytes = client->engine->block_bytes;
    if (request->type == REQUEST_ZERO && !freeze_bars_disk(&client->freeze))
        return 1;
    if (request->type != REQUEST_READ && request->type != REQUEST_WRITE &&
        request->type != REQUEST_CACHE && request->type != REQUEST_ZERO)
        return 0;
    uint64_t bytes = request->offset % block_bytes + request->length;
    return div_round_up(min_u64(bytes, PIECE_BYTES), block_bytes);
}

void dispatch_admit(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct client, admission);
    if (client->engine->closing || client->phase != CLIENT_SERVING || client->purge >= PURGE_CLEAN)
        return;
    /* Bounded, because an answer may bring the next request at once. */
    for (unsigned admitted = 0;
         !list_is_empty(&client->queued) && !list_is_empty(&client->idle_ops); admitted++) {
        if (admitted == CLIENT_OPS) {
            admit_soon(client);
            return;
        }
        struct request *request = CONTAINER_OF(client->queued.next, struct request, link);
        struct op *op = CONTAINER_OF(client->idle_ops.next, struct op, waiter.link);
        uint64_t blocks = blocks_needed(client, request);
        if (blocks) {
            void *memory = arena_take(&client->arena, op_memory_bytes(client->engine, blocks));
            if (!memory)
                return;
            op_use_memory(op, memory, blocks);
        }
        list_remove(&request->link);
        list_remove(&op->waiter.link);
        client->active_ops++;
        op->request = request;
        op->losses = client->flusher.losses;
        op->is_awaited = op->has_waited = false;
        op->is_background = request->flags & REQUEST_BACKGROUND;
        op->result = refusal_of(client, request);
        next_piece(op);
    }
}
