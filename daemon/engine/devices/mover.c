#include "engine/devices/mover.h"

#include <stdlib.h>

#include "common/memory.h"
#include "engine/schedule/port.h"

#define MOVES_MAX 32U

struct move {
    struct mover *mover;
    struct io io;
    slot_id from, to; /* 0 while it is idle */
    uint64_t submitted_ns;
};

struct mover {
    struct engine *engine;
    struct task *progress;
    uint8_t *buffers;
    unsigned busy;
    struct move moves[MOVES_MAX];
};

struct mover *mover_new(struct engine *engine, struct task *progress)
{
    struct mover *mover = must_calloc(1, sizeof(*mover));
    mover->engine = engine;
    mover->progress = progress;
    return mover;
}

void mover_free(struct mover *mover)
{
    free(mover->buffers);
    free(mover);
}

bool mover_is_idle(const struct mover *mover)
{
    return mover->busy == 0;
}

bool mover_is_full(const struct mover *mover)
{
    return mover->busy == MOVES_MAX;
}

static void end_move(struct move *move, bool is_copied)
{
    struct engine *engine = move->mover->engine;
    struct slot_table *table = &engine->map.slots;
    const struct slot *old = slot_at(table, move->from);
    struct client *client = old->mapped ? engine->by_id[old->client] : NULL;
    if (client && is_copied) {
        slot_at(table, move->to)->checksum = old->checksum;
        map_insert(&client->map, old->block, move->to, move->from, slot_valid(table, old), 0);
    } else {
        slot_release(table, move->to);
        if (client)
            map_remove(&client->map, move->from);
    }
    slot_unpin(table, move->from);
    move->from = move->to = 0;
    move->mover->busy--;
    loop_defer(engine->loop, move->mover->progress);
}

static bool is_intact(const struct move *move)
{
    const struct engine *engine = move->mover->engine;
    const struct slot *slot = slot_at(&engine->map.slots, move->from);
    return engine->params.dataless ||
           slot->checksum == block_checksum(engine->info->cache_id, slot->client, slot->block,
                                            move->io.data, engine->block_bytes);
}

static void submit(struct move *move, enum io_type type, slot_id id);

static void transferred(struct io *io)
{
    struct move *move = io->owner;
    struct engine *engine = move->mover->engine;
    const struct slot_table *table = &engine->map.slots;
    unsigned member = slot_member(table, io->type == IO_READ ? move->from : move->to);
    io_queue_done(&engine->queues->ssds[member], NULL, io, move->submitted_ns);
    if (engine->closing)
        return;
    if (io->type == IO_WRITE) {
        engine->data_write_bytes += io->length;
        engine->info->members[member].note.written_bytes += io->length;
    }
    if (io->result < 0)
        engine_count_error(engine, member);
    if (io->type == IO_READ && io->result == 0 && slot_at(table, move->from)->mapped &&
        is_intact(move))
        submit(move, IO_WRITE, move->to);
    else
        end_move(move, io->type == IO_WRITE && io->result == 0);
}

static void submit(struct move *move, enum io_type type, slot_id id)
{
    struct mover *mover = move->mover;
    struct engine *engine = mover->engine;
    unsigned member = slot_member(&engine->map.slots, id);
    move->submitted_ns = loop_now(engine->loop);
    move->io = (struct io){.type = type,
                           .flags = IO_BACKGROUND,
                           .offset = slot_offset(&engine->map.slots, id),
                           .length = engine->block_bytes,
                           .data = mover->buffers + (move - mover->moves) * engine->block_bytes,
                           .done = transferred,
                           .owner = move};
    io_queue_submit(&engine->queues->ssds[member], NULL, engine->info->members[member].device,
                    &move->io);
}

void mover_move(struct mover *mover, slot_id from, slot_id to)
{
    struct move *move = mover->moves;
    INVARIANT(!mover_is_full(mover) && !slot_at(&mover->engine->map.slots, from)->journalled);
    while (move->from)
        move++;
    if (!mover->buffers)
        mover->buffers = must_alloc_pages((size_t)MOVES_MAX * mover->engine->block_bytes);
    *move = (struct move){.mover = mover, .from = from, .to = to};
    mover->busy++;
    slot_pin(&mover->engine->map.slots, from);
    submit(move, IO_READ, from);
}

void mover_audit(const struct mover *mover, struct audit *audit)
{
    for (const struct move *move = mover->moves; move < mover->moves + MOVES_MAX; move++) {
        if (move->from) {
            audit_pinned(audit, move->from);
            audit_reserved(audit, move->to);
        }
    }
}
