/* The slot queues, against a model that gives each slot a queue and a rank in it. */
#include "engine/map/queue.h"
#include "slot_table.h"

#define SLOTS 40U

struct model_slot {
    unsigned rank; /* higher is hotter; 0 if it is on no queue */
    enum queue_kind kind;
    bool is_unseen; /* it was there when the walk began, and the walk has yet to give it */
};

static struct test_cache cache;
static struct slot_table table;
static struct queues queues;
static struct model_slot model[SLOTS + 1];
static unsigned last_rank;

static void open_queues(uint64_t seed)
{
    open_slots(&table, &cache, 1, SLOTS, block_bytes_for(seed));
    queues = (struct queues){.slots = &table};
    for (slot_id id = 0; id <= SLOTS; id++)
        model[id] = (struct model_slot){0};
}

static void replace(slot_id old, slot_id id, uint64_t *random)
{
    uint64_t history = random_next(random);
    slot_at(&table, old)->uses = history & 3;
    slot_at(&table, old)->last_use = (uint16_t)(history >> 2);
    queue_replace(&queues, old, id);
    assert_int_equal(slot_at(&table, id)->uses, history & 3);
    assert_int_equal(slot_at(&table, id)->last_use, (uint16_t)(history >> 2));
    model[id] = model[old];
    model[old] = (struct model_slot){0};
}

static void change_something(uint64_t *random)
{
    slot_id id = 1 + (slot_id)random_below(random, SLOTS);
    slot_id other = 1 + (slot_id)random_below(random, SLOTS);
    enum queue_kind kind = (enum queue_kind)random_below(random, QUEUE_COUNT);
    uint64_t action = random_below(random, 3);
    if (model[id].rank && action == 0) {
        queue_remove(&queues, id);
        model[id] = (struct model_slot){0};
    } else if (model[id].rank && action == 1 && !model[other].rank) {
        replace(id, other, random);
    } else {
        (model[id].rank ? queue_move : queue_push)(&queues, kind, id);
        model[id].kind = kind;
        model[id].rank = ++last_rank;
    }
}

static void assert_queue(enum queue_kind kind)
{
    unsigned count = 0, expected = 0;
    slot_id colder = 0;
    for (slot_id id = queues.of[kind].coldest; id; id = slot_at(&table, id)->hotter) {
        assert_true(model[id].kind == kind && model[id].rank > model[colder].rank);
        assert_int_equal(slot_at(&table, id)->queue, kind);
        assert_int_equal(slot_at(&table, id)->colder, colder);
        colder = id;
        count++;
    }
    for (slot_id id = 1; id <= SLOTS; id++)
        expected += model[id].rank && model[id].kind == kind;
    assert_int_equal(count, expected);
    assert_int_equal(queues.of[kind].count, expected);
    assert_int_equal(queues.of[kind].hottest, colder);
}

TEST(each_queue_runs_from_the_coldest_to_the_hottest)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        uint64_t random = seed;
        open_queues(seed);
        for (unsigned step = 0; step < 1000; step++) {
            change_something(&random);
            for (enum queue_kind kind = 0; kind < QUEUE_COUNT; kind++)
                assert_queue(kind);
        }
        slots_destroy(&table);
    }
}

/* The changes stop after a while, as slots that keep moving could keep a walk going for ever. */
static void walk_amid_changes(uint64_t *random, unsigned changes_each_step)
{
    unsigned steps = 0, steps_allowed = 0;
    for (slot_id id = 1; id <= SLOTS; id++) {
        model[id].is_unseen = model[id].rank != 0;
        steps_allowed += model[id].is_unseen;
    }
    queues_begin_walk(&queues);
    for (slot_id id; (id = queues_walk(&queues));) {
        assert_int_not_equal(model[id].rank, 0);
        assert_in_range(++steps, 1, steps_allowed);
        model[id].is_unseen = false;
        for (unsigned i = 0; i < changes_each_step && steps < SLOTS; i++, steps_allowed++)
            change_something(random);
    }
    for (slot_id id = 1; id <= SLOTS; id++)
        assert_false(model[id].is_unseen);
}

static void walk_often(unsigned changes_each_step)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        uint64_t random = seed;
        open_queues(seed);
        for (unsigned walk = 0; walk < 50; walk++) {
            walk_amid_changes(&random, changes_each_step);
            change_something(&random);
        }
        slots_destroy(&table);
    }
}

TEST(a_walk_over_slots_at_rest_gives_each_once)
{
    walk_often(0);
}

TEST(a_walk_misses_no_slot_that_moves_or_is_replaced_and_gives_none_that_has_left)
{
    walk_often(1);
    walk_often(4);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_queue_runs_from_the_coldest_to_the_hottest),
        cmocka_unit_test(a_walk_over_slots_at_rest_gives_each_once),
        cmocka_unit_test(
            a_walk_misses_no_slot_that_moves_or_is_replaced_and_gives_none_that_has_left),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
