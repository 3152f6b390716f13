/*
 * Recounts what the engine only keeps running totals of. It holds between any two tasks of the
 * loop, so the tests call it after each turn. The daemon never does.
 */
#include <stdlib.h>

#include "engine/private.h"

#define REQUIRE(condition) ((condition) ? (void)0 : note_fault(audit, #condition))

struct audit {
    const struct engine *engine;
    struct slot_tally {
        uint16_t places, pins;
    } * slots;
    const char *fault;
};

static void note_fault(struct audit *audit, const char *fault)
{
    audit->fault = audit->fault ?: fault;
}

/* False if the slot was met before, so that a list which runs in a circle ends. */
static bool find_slot(struct audit *audit, slot_id id)
{
    REQUIRE(id > 0 && id < audit->engine->slots.end);
    if (!audit->fault)
        REQUIRE(++audit->slots[id].places == 1);
    return !audit->fault;
}

static void audit_chain(struct audit *audit, const struct slot_chain *chain)
{
    slot_id id = chain->first;
    for (uint64_t left = chain->count; left && find_slot(audit, id); left--) {
        const struct slot *slot = slot_at(&audit->engine->slots, id);
        REQUIRE(!slot->mapped && slot->pins == 0);
        REQUIRE(left > 1 || id == chain->last);
        id = slot->hotter;
    }
}

static void audit_mapped(struct audit *audit, const struct client *client, slot_id id)
{
    const struct slot *slot = slot_of(client, id);
    sector_mask dirty = dirty_of(client, id), valid = valid_of(client, id);
    uint64_t next_dirty = slot->block;
    bool is_listed = index_next_dirty(client, &next_dirty) && next_dirty == slot->block;
    REQUIRE(slot->mapped && slot->client == client->id);
    REQUIRE(index_find(client, slot->block) == id);
    REQUIRE(index_skip_empty(client, slot->block) == slot->block);
    REQUIRE(valid && !(dirty & ~valid));
    REQUIRE(is_listed == (dirty != 0));
    REQUIRE(slot->journalled || !dirty);
    REQUIRE(dirty || !slot->bad);
}

static void audit_queues(struct audit *audit, const struct client *client)
{
    uint64_t used = 0, dirty = 0, lost = 0;
    for (unsigned kind = 0; kind < QUEUE_COUNT; kind++) {
        const struct queue *queue = &client->eviction.queues[kind];
        uint64_t count = 0;
        slot_id colder = 0;
        for (slot_id id = queue->coldest; id && find_slot(audit, id); count++) {
            const struct slot *slot = slot_of(client, id);
            REQUIRE(slot->queue == kind && slot->colder == colder);
            audit_mapped(audit, client, id);
            dirty += dirty_of(client, id) != 0;
            lost += slot->bad;
            colder = id;
            id = slot->hotter;
        }
        REQUIRE(queue->hottest == colder && queue->count == count);
        used += count;
    }
    REQUIRE(client->used == used);
    REQUIRE(client->dirty == dirty);
    REQUIRE(client->lost == lost);
}

static void audit_op(struct audit *audit, const struct op *op)
{
    uint64_t fresh = 0;
    for (const struct op_block *block = op->blocks; block < op->blocks + op->blocks_in_use;
         block++) {
        if (block->slot)
            audit->slots[block->slot].pins++;
        if (!block->fresh || !find_slot(audit, block->fresh))
            continue;
        REQUIRE(!slot_of(op->client, block->fresh)->mapped);
        fresh++;
    }
    REQUIRE(op->reserved <= fresh && op->reserved_dirty <= fresh);
}

static void audit_ops(struct audit *audit, const struct client *client)
{
    uint64_t reserved = 0, reserved_dirty = 0;
    for (unsigned i = 0; client->backing && i < CLIENT_OPS; i++) {
        audit_op(audit, &client->ops[i]);
        reserved += client->ops[i].reserved;
        reserved_dirty += client->ops[i].reserved_dirty;
    }
    for (unsigned i = 0; client->backing && i < CLEANER_RUNS; i++)
        audit_op(audit, &client->cleaner.runs[i]);
    for (unsigned i = 0; i < client->cleaner.batch_count; i++)
        audit->slots[client->cleaner.batch[i]].pins++;
    REQUIRE(client->reserved == reserved);
    REQUIRE(client->reserved_dirty == reserved_dirty);
}

/* A slot that was unmapped while it was pinned is on no list until its last pin goes. */
static void audit_pool(struct audit *audit, const struct slot_pool *pool)
{
    uint64_t mapped = 0;
    audit_chain(audit, &pool->free);
    audit_chain(audit, &pool->awaiting_commit);
    audit_chain(audit, &pool->committing);
    for (slot_id id = pool->base; id < pool->fresh; id++) {
        const struct slot *slot = slot_at(&audit->engine->slots, id);
        REQUIRE(slot->pins == audit->slots[id].pins);
        REQUIRE(audit->slots[id].places == (slot->mapped || slot->pins == 0));
        mapped += slot->mapped;
    }
    REQUIRE(pool->mapped == mapped);
}

const char *engine_audit(const struct engine *engine)
{
    struct audit state = {engine, must_calloc(engine->slots.end, sizeof(struct slot_tally)), NULL};
    struct audit *audit = &state;
    uint64_t dirty = 0, reserved_dirty = 0, written_back = 0, ram_blocks = 0;
    LIST_FOR_EACH (node, &engine->clients) {
        const struct client *client = client_of(node);
        audit_queues(audit, client);
        audit_ops(audit, client);
        dirty += client->dirty;
        reserved_dirty += client->reserved_dirty;
        written_back += client->cleaner.batch_count;
        ram_blocks += client->ram.count;
    }
    for (unsigned i = 0; i < engine->slots.pool_count; i++)
        audit_pool(audit, &engine->slots.pools[i]);
    REQUIRE(engine->dirty == dirty);
    REQUIRE(engine->reserved_dirty == reserved_dirty);
    REQUIRE(engine->written_back == written_back);
    REQUIRE(engine->ram_blocks == ram_blocks);
    free(state.slots);
    return state.fault;
}
