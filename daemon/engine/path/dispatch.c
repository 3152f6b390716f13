#include "engine/path/dispatch.h"

#include <errno.h>
#include <stdlib.h>

#include "common/memory.h"
#include "engine/core/wakeups.h"
#include "engine/durability/flusher.h"
#include "engine/durability/journal.h"
#include "engine/path/discard.h"
#include "engine/path/extents.h"
#include "engine/path/flush.h"
#include "engine/path/read.h"
#include "engine/path/write.h"
#include "engine/ram/ram.h"
#include "engine/space/bypass.h"
#include "engine/space/throttle.h"

#define DISCARD_PIECE_BYTES GIB
#define FLUSHED_WRITES_MIN 4U
#define ARENA_BYTES (32 * MIB)

struct dispatcher {
    struct client *client;
    struct op *ops; /* NULL while the client is detached */
    struct list idle_ops, queued;
    unsigned active_ops, unanswered;
    struct task admission;
    struct pattern_finder patterns;
    bool is_read_only;
    bool has_worked;
    bool has_flushed;        /* since the last sample */
    bool has_flushed_write;  /* since the last write */
    unsigned flushed_writes; /* so many in a row were each followed by a flush */
};

static void admit_soon(struct client *client)
{
    loop_defer(client->engine->loop, &client->dispatcher->admission);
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
    if (client->dispatcher->is_read_only && request_changes_data(request))
        return -EROFS;
    return is_valid(client, request) ? 0 : -EINVAL;
}

void client_set_read_only(struct client *client, bool is_read_only)
{
    client->dispatcher->is_read_only = is_read_only;
}

static bool needs_flush(const struct request *request)
{
    return request->type == REQUEST_FLUSH ||
           (request_changes_data(request) && (request->flags & REQUEST_FUA));
}

static void observe(struct client *client, struct request *request)
{
    const struct engine_params *params = &client->engine->params;
    struct dispatcher *dispatcher = client->dispatcher;
    bool is_write = request->type == REQUEST_WRITE;
    bool is_hit = !is_write && is_cached(client, request->offset) &&
                  is_cached(client, request->offset + request->length - 1);
    request->pattern = pattern_of(&dispatcher->patterns, is_write, request->offset, request->length,
                                  dispatcher->unanswered > 0);
    if (!is_write)
        pattern_note_read(&dispatcher->patterns, &request->pattern, request->length, is_hit,
                          client->plan.io_policy.flood_bytes);
    if (!params->observe)
        return;
    params->observe(params->observe_context,
                    &(struct sample){.time_ns = request->submitted_ns,
                                     .offset = request->offset,
                                     .length = request->length,
                                     .client = client->id,
                                     .is_write = is_write,
                                     .follows_flush = client->dispatcher->has_flushed,
                                     .is_cached = is_hit,
                                     .pattern = request->pattern});
    client->dispatcher->has_flushed = false;
}

static void note_flushing(struct dispatcher *dispatcher, const struct request *request)
{
    if (request->type == REQUEST_WRITE) {
        dispatcher->flushed_writes =
            dispatcher->has_flushed_write
                ? (unsigned)min_u64(dispatcher->flushed_writes + 1, FLUSHED_WRITES_MIN)
                : 0;
        dispatcher->has_flushed_write = false;
    }
    dispatcher->has_flushed_write |= request->type == REQUEST_FLUSH;
    dispatcher->has_flushed |= needs_flush(request);
    if (needs_flush(request))
        pattern_note_flush(&dispatcher->patterns);
}

void engine_submit(struct client *client, struct request *request)
{
    INVARIANT(client->backing);
    request->submitted_ns = loop_now(client->engine->loop);
    client->dispatcher->has_worked = true;
    request->progress = 0;
    request->pattern = (struct pattern){0};
    list_append(&client->dispatcher->queued, &request->link);
    admit_soon(client);
    if ((request->type == REQUEST_READ || request->type == REQUEST_WRITE) && request->length &&
        refusal_of(client, request) == 0)
        observe(client, request);
    if (client->engine->params.trace && refusal_of(client, request) == 0)
        client->engine->params.trace(client->engine->params.observe_context, client, request);
    note_flushing(client->dispatcher, request);
    client->dispatcher->unanswered++;
}

static void answer(struct op *op)
{
    struct request *request = op->request;
    struct client_counters *counters = &op->client->counters;
    uint64_t elapsed_ns = loop_now(op->client->engine->loop) - request->submitted_ns;
    if (op->result == 0 && request_changes_data(request))
        flusher_note_rewrite(op->client, (struct byte_range){request->offset, request->length},
                             op->losses);
    if (request->type == REQUEST_READ) {
        counters->read_requests++;
        counters->read_ns += elapsed_ns;
    } else if (request->type == REQUEST_WRITE) {
        counters->write_requests++;
        counters->write_ns += elapsed_ns;
        bypass_note_answer(op);
    } else if (request->type == REQUEST_FLUSH) {
        counters->flush_requests++;
        counters->flush_ns += elapsed_ns;
    }
    uint64_t target_ns = op->client->plan.latency_target_ns;
    counters->target_misses += target_ns && elapsed_ns > target_ns &&
                               (request->type == REQUEST_READ || request->type == REQUEST_WRITE);
    counters->failed_requests += op->result < 0 && op->result != -ENOTSUP;
    op->client->dispatcher->unanswered--;
    op->request = NULL;
    request->done(request, op->result);
}

static void retire(struct op *op)
{
    struct client *client = op->client;
    if (op->request)
        answer(op);
    op_give_memory(op, &client->arena);
    list_insert_before(client->dispatcher->idle_ops.next, &op->waiter.link);
    client->dispatcher->active_ops--;
    if (!list_is_empty(&client->dispatcher->queued))
        admit_soon(client);
    if (client_is_leaving(client))
        wake_client(client);
}

static void answer_early(struct op *op)
{
    if (op->piece.is_last && op->piece.end >= op->piece.zero_end && !needs_flush(op->request))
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
    op->piece.type = REQUEST_WRITE;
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
    op->piece.type = request->type;
    op->piece.started_ns =
        request->progress ? loop_now(op->client->engine->loop) : request->submitted_ns;
    if (op->piece.type == REQUEST_ZERO || op->piece.type == REQUEST_TRIM)
        cut_discard(op);
    else
        op_set_piece(op, offset,
                     op->piece.type == REQUEST_EXTENTS ? end : data_piece_end(op, offset, end));
    request->progress += (uint32_t)(op->piece.end - op->piece.offset);
    op->piece.is_last = request->progress == request->length;

    op->may_read_ahead = false;
    op->reads_ram = op->piece.type == REQUEST_READ || op->piece.type == REQUEST_CACHE;
    if (op->reads_ram)
        read_begin(op);
    else if (op->piece.type == REQUEST_EXTENTS)
        extents_begin(op);
    else if (op->piece.type != REQUEST_WRITE)
        discard_begin(op);
    else if (request->type != REQUEST_TRIM)
        write_begin(op);
    else
        op_yield(op, next_piece);
}

static void end_piece(struct op *op)
{
    if (op->is_throttled && throttle_pauses(op, end_piece))
        return;
    if (op->result == 0 && op->piece.end < op->piece.zero_end) {
        op_yield(op, discard_resume);
        return;
    }
    op->piece.zero_end = 0;
    op_unlock(op);
    if (op->piece.is_last)
        next_piece(op);
    else
        op_yield(op, next_piece);
}

static uint64_t blocks_needed(const struct client *client, const struct request *request)
{
    uint32_t block_bytes = client->engine->block_bytes;
    if (request->type == REQUEST_ZERO && !barrier_bars_disk(&client->barrier))
        return 1;
    if (request->type != REQUEST_READ && request->type != REQUEST_WRITE &&
        request->type != REQUEST_CACHE && request->type != REQUEST_ZERO)
        return 0;
    uint64_t bytes = request->offset % block_bytes + request->length;
    return div_round_up(min_u64(bytes, PIECE_BYTES), block_bytes);
}

static int begin_change(struct client *client, const struct request *request)
{
    uint32_t block_bytes = client->engine->block_bytes;
    if (client->engine->map.slots.is_loading)
        block_set_add(&client->changed_while_loading, request->offset / block_bytes,
                      div_round_up(request->offset + request->length, block_bytes));
    return journal_permit_change(client);
}

void dispatch_admit(struct client *client)
{
    if (client->engine->closing || !journal_allows_io(client) || client_is_purging(client))
        return;
    /* Bounded, because an answer may bring the next request at once. */
    for (unsigned admitted = 0; !list_is_empty(&client->dispatcher->queued) &&
                                !list_is_empty(&client->dispatcher->idle_ops);
         admitted++) {
        if (admitted == CLIENT_OPS) {
            admit_soon(client);
            return;
        }
        struct request *request =
            CONTAINER_OF(client->dispatcher->queued.next, struct request, link);
        struct op *op = CONTAINER_OF(client->dispatcher->idle_ops.next, struct op, waiter.link);
        int refusal = refusal_of(client, request);
        if (refusal == 0 && request_changes_data(request))
            refusal = begin_change(client, request);
        if (refusal == -EAGAIN)
            return;
        uint64_t blocks = blocks_needed(client, request);
        if (blocks && !op_take_memory(op, &client->arena, blocks))
            return;
        list_remove(&request->link);
        list_remove(&op->waiter.link);
        client->dispatcher->active_ops++;
        op->request = request;
        op->expects_flush =
            needs_flush(request) || client->dispatcher->flushed_writes == FLUSHED_WRITES_MIN;
        op->losses = flusher_losses(client);
        op->went_around = op->io.is_awaited = op->locks.has_waited = false;
        op->io.is_background = request->flags & REQUEST_BACKGROUND;
        op->result = refusal;
        next_piece(op);
    }
}

static void admit_task(struct task *task)
{
    dispatch_admit(CONTAINER_OF(task, struct dispatcher, admission)->client);
}

static bool uses_arena(const struct client *client)
{
    return client->dispatcher->active_ops || !list_is_empty(&client->readaheads);
}

bool dispatch_is_idle(const struct client *client)
{
    return !uses_arena(client) && list_is_empty(&client->dispatcher->queued);
}

bool dispatch_take_activity(struct client *client)
{
    bool has_worked = client->dispatcher->has_worked;
    client->dispatcher->has_worked = false;
    return has_worked;
}

void dispatch_rest(struct client *client)
{
    if (!uses_arena(client))
        arena_rest(&client->arena);
}

const struct op *dispatch_op_at(const struct client *client, unsigned index)
{
    return &client->dispatcher->ops[index];
}

void dispatch_attach(struct client *client)
{
    static const struct op_driver driver = {.may_answer = answer_early, .piece_ended = end_piece};
    struct dispatcher *dispatcher = client->dispatcher;
    arena_init(&client->arena, ARENA_BYTES);
    arena_use_huge_pages(&client->arena);
    dispatcher->ops = must_calloc(CLIENT_OPS, sizeof(*dispatcher->ops));
    for (unsigned i = 0; i < CLIENT_OPS; i++) {
        op_init(&dispatcher->ops[i], client, &driver);
        list_append(&dispatcher->idle_ops, &dispatcher->ops[i].waiter.link);
    }
}

void dispatch_detach(struct client *client)
{
    struct dispatcher *dispatcher = client->dispatcher;
    for (unsigned i = 0; i < CLIENT_OPS; i++)
        task_cancel(&dispatcher->ops[i].task);
    free(dispatcher->ops);
    dispatcher->ops = NULL;
    list_init(&dispatcher->idle_ops);
    /* A closing engine leaves its read-aheads on this list, and they lie in the arena. */
    list_init(&client->readaheads);
    arena_destroy(&client->arena);
}

struct dispatcher *dispatcher_new(struct client *client)
{
    struct dispatcher *dispatcher = must_calloc(1, sizeof(*dispatcher));
    dispatcher->client = client;
    list_init(&dispatcher->idle_ops);
    list_init(&dispatcher->queued);
    task_init(&dispatcher->admission, admit_task);
    return dispatcher;
}

void dispatcher_free(struct dispatcher *dispatcher)
{
    task_cancel(&dispatcher->admission);
    free(dispatcher);
}
