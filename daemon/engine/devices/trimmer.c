#include "engine/devices/trimmer.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "engine/core/wakeups.h"
#include "store/rules.h"

/* Slots that are used again so soon are not worth a trim. */
#define DELAY_NS NS_PER_S
#define FORMAT_PATIENCE_NS NS_PER_S
#define TRIM_AIM_NS (10 * NS_PER_MS)
#define PAUSE_FACTOR 3
#define UNITS_MAX 256U
#define UNITS_PER_STEP 1024U
#define SORTED_PER_STEP 2048U

struct trimmer {
    struct engine *engine;
    struct task alarm, step;
    bool is_passing, is_wanted, is_hurried, is_in_flight;
    unsigned member; /* these two say how far the pass is */
    uint64_t unit;
    uint64_t most_units;
    uint64_t refusing_ids[CACHE_DEVICES_MAX]; /* of members that cannot trim */
    struct io io;
    uint64_t submitted_ns;
};

static struct slot_table *table_of(const struct trimmer *trimmer)
{
    return &trimmer->engine->map.slots;
}

static void trimmed(struct io *io)
{
    struct trimmer *trimmer = io->owner;
    struct engine *engine = trimmer->engine;
    struct slot_pool *pool = &table_of(trimmer)->pools[trimmer->member];
    const struct member *member = &engine->info->members[trimmer->member];
    uint64_t now_ns = loop_now(engine->loop), took_ns = now_ns - trimmer->submitted_ns;
    trimmer->is_in_flight = false;
    slots_free_range(table_of(trimmer), trimmer->member, pool->loan);
    pool->loan = (struct place_range){0};
    if (engine->closing)
        return;
    if (io->result < 0)
        trimmer->refusing_ids[trimmer->member] = member->id;
    if (io->result < 0 && io->result != -ENOTSUP)
        log_warning("cannot trim cache device %s: %s; it is not trimmed until the next start",
                    member->device->name, strerror(-io->result));
    if (took_ns < TRIM_AIM_NS)
        trimmer->most_units = min_u64(trimmer->most_units * 2, UNITS_MAX);
    else if (took_ns > 2 * TRIM_AIM_NS)
        trimmer->most_units = div_round_up(trimmer->most_units, 2);
    LIST_FOR_EACH (node, &engine->clients)
        wake_writers(client_of(node));
    loop_schedule(engine->loop, &trimmer->step,
                  now_ns + (trimmer->is_hurried ? 0 : PAUSE_FACTOR * took_ns));
}

static void submit(struct trimmer *trimmer, struct place_range range)
{
    struct engine *engine = trimmer->engine;
    struct slot_table *table = table_of(trimmer);
    struct slot_pool *pool = &table->pools[trimmer->member];
    if (RULE(trim_holds_slots)) {
        bit_tree_set_range(&pool->sorted, range.first, range.end, false);
        pool->loan = range;
    }
    trimmer->is_in_flight = true;
    trimmer->submitted_ns = loop_now(engine->loop);
    trimmer->io =
        (struct io){.type = IO_TRIM,
                    .flags = IO_KEEP_SPACE | IO_BACKGROUND,
                    .offset = slot_offset(table, slot_in(table, trimmer->member, range.first)),
                    .length = (range.end - range.first) * engine->block_bytes,
                    .done = trimmed,
                    .owner = trimmer};
    device_submit(engine->info->members[trimmer->member].device, &trimmer->io);
}

static struct place_range places_of(const struct trimmer *trimmer, uint64_t first, uint64_t end)
{
    const struct slot_table *table = table_of(trimmer);
    uint32_t size = table->pools[trimmer->member].size;
    return (struct place_range){(uint32_t)min_u64(first * table->trim_unit, size),
                                (uint32_t)min_u64(end * table->trim_unit, size)};
}

static bool is_worth_trimming(const struct trimmer *trimmer, uint64_t unit)
{
    const struct slot_pool *pool = &table_of(trimmer)->pools[trimmer->member];
    struct place_range range = places_of(trimmer, unit, unit + 1);
    return bit_tree_has(&pool->untrimmed, unit) && range.first < range.end &&
           !places_among(pool->hole, range.first, range.end) &&
           bit_tree_has_range(&pool->sorted, range.first, min_u64(range.end, pool->fresh));
}

static bool may_trim(const struct trimmer *trimmer)
{
    const struct slot_table *table = table_of(trimmer);
    const struct slot_pool *pool = &table->pools[trimmer->member];
    const struct member *member = &table->info->members[trimmer->member];
    return member_is_online(table, trimmer->member) && !member->is_resizing &&
           pool->limit == pool->size && trimmer->refusing_ids[trimmer->member] != member->id;
}

/* False once the pass has seen all of this member. Half of the free slots stay for the guests. */
static bool advance_member(struct trimmer *trimmer)
{
    struct slot_table *table = table_of(trimmer);
    struct slot_pool *pool = &table->pools[trimmer->member];
    uint64_t most = min_u64(trimmer->most_units, slots_free(table) / 2 / table->trim_unit);
    if (!may_trim(trimmer) || most == 0)
        return false;
    slots_sort_freed(table, trimmer->member, SORTED_PER_STEP);
    for (unsigned work = 0; work < UNITS_PER_STEP && pool->unsorted.count == 0; work++) {
        uint64_t first = bit_tree_next(&pool->untrimmed, trimmer->unit), end = first;
        if (first == BIT_TREE_NONE)
            return false;
        while (end - first < most && is_worth_trimming(trimmer, end))
            end++;
        /* A unit that is partly in use is noted again when another of its slots is freed. */
        trimmer->unit = max_u64(end, first + 1);
        bit_tree_set_range(&pool->untrimmed, first, trimmer->unit, false);
        if (end > first) {
            submit(trimmer, places_of(trimmer, first, end));
            break;
        }
    }
    return true;
}

static void step(struct task *task)
{
    struct trimmer *trimmer = CONTAINER_OF(task, struct trimmer, step);
    struct slot_table *table = table_of(trimmer);
    struct loop *loop = trimmer->engine->loop;
    if (table->is_loading) {
        loop_schedule(loop, task, loop_now(loop) + DELAY_NS);
        return;
    }
    if (!trimmer->is_passing) {
        trimmer->is_passing = true;
        trimmer->is_wanted = false;
        trimmer->member = 0;
        trimmer->unit = 0;
        for (unsigned i = 0; i < table->pool_count; i++)
            slots_reset_trim_mark(&table->pools[i]);
    }
    if (!advance_member(trimmer)) {
        trimmer->member++;
        trimmer->unit = 0;
    }
    trimmer->is_passing = trimmer->member < table->pool_count;
    if (trimmer->is_passing && !trimmer->is_in_flight)
        loop_defer(loop, task);
    else if (!trimmer->is_passing && trimmer->is_wanted)
        loop_schedule(loop, task, loop_now(loop) + DELAY_NS);
}

static void much_is_freed(struct task *task)
{
    struct trimmer *trimmer = CONTAINER_OF(task, struct trimmer, alarm);
    struct loop *loop = trimmer->engine->loop;
    trimmer->is_wanted = true;
    if (!trimmer->is_passing && !task_is_pending(&trimmer->step))
        loop_schedule(loop, &trimmer->step, loop_now(loop) + DELAY_NS);
}

struct trimmer *trimmer_new(struct engine *engine)
{
    struct trimmer *trimmer = must_calloc(1, sizeof(*trimmer));
    trimmer->engine = engine;
    trimmer->most_units = 1;
    task_init(&trimmer->alarm, much_is_freed);
    task_init(&trimmer->step, step);
    return trimmer;
}

void trimmer_free(struct trimmer *trimmer)
{
    task_cancel(&trimmer->alarm);
    task_cancel(&trimmer->step);
    free(trimmer);
}

void trimmer_wake(struct trimmer *trimmer)
{
    trimmer->is_wanted = true;
    if (table_of(trimmer)->trim_task && !trimmer->is_passing)
        loop_defer(trimmer->engine->loop, &trimmer->step);
}

/* What an earlier process has trimmed is not known, so the first pass takes all that is free. */
void trimmer_start(struct trimmer *trimmer)
{
    struct engine *engine = trimmer->engine;
    struct slot_table *table = table_of(trimmer);
    if (!engine->params.trim_bytes || engine->params.store.inspect)
        return;
    table->trim_unit = (uint32_t)div_round_up(engine->params.trim_bytes, engine->block_bytes);
    table->trim_task = &trimmer->alarm;
    table->loop = engine->loop;
    for (unsigned i = 0; i < table->pool_count; i++)
        slots_note_untrimmed(table, &table->pools[i], 0, table->pools[i].size);
    trimmer_wake(trimmer);
    uint64_t until_ns = loop_now(engine->loop) + FORMAT_PATIENCE_NS;
    struct task deadline;
    task_init(&deadline, task_cancel);
    loop_schedule(engine->loop, &deadline, until_ns);
    trimmer->is_hurried = engine->info->was_formatted;
    while (trimmer->is_hurried && (trimmer->is_wanted || trimmer->is_passing) &&
           task_is_pending(&deadline))
        engine->loop->turn(engine->loop);
    trimmer->is_hurried = false;
    task_cancel(&deadline);
}

void trimmer_stop(struct trimmer *trimmer)
{
    table_of(trimmer)->trim_task = NULL;
    task_cancel(&trimmer->alarm);
    task_cancel(&trimmer->step);
    while (trimmer->is_in_flight)
        trimmer->engine->loop->turn(trimmer->engine->loop);
}
