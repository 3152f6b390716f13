/* The slot pool, against the life of a slot as slot.h draws it. */
#include "slot_table.h"

#define MEMBERS 2U
#define EACH 12U
#define SLOTS (MEMBERS * EACH)

static struct test_cache cache;
static struct slot_table table;

static void open_ready(unsigned members, uint32_t slots_each, uint32_t block_bytes)
{
    open_slots(&table, &cache, members, slots_each, block_bytes);
    slots_finish_recovery(&table);
}

/* These two do what the block map does to a slot. */
static void map(slot_id id, bool is_journalled)
{
    slot_at(&table, id)->journalled = is_journalled;
    slot_set_mapped(&table, id, true);
}

static void unmap(slot_id id)
{
    slot_set_mapped(&table, id, false);
    if (slot_at(&table, id)->pins == 0)
        slot_release(&table, id);
}

static void use_and_drop(bool is_journalled)
{
    slot_id id = slots_take(&table, 0, false);
    map(id, is_journalled);
    unmap(id);
}

enum stage {
    UNUSED,
    FREE,
    RESERVED,
    MAPPED,
    UNMAPPED,
    AWAITING_COMMIT,
    COMMITTING
};

struct model {
    struct model_slot {
        enum stage stage;
        bool is_journalled;
        unsigned pins;
    } slots[SLOTS + 1];
    slot_id last_reused[MEMBERS];
    bool is_committing;
};

static unsigned count_in(const struct model *model, unsigned member, enum stage stage)
{
    unsigned count = 0;
    for (slot_id id = 1 + member * EACH; id <= (member + 1) * EACH; id++)
        count += model->slots[id].stage == stage;
    return count;
}

/* The first one behind `after`, or else the first of all. */
static slot_id next_in(const struct model *model, unsigned member, enum stage stage, slot_id after)
{
    for (slot_id id = 1 + member * EACH; id <= (member + 1) * EACH; id++)
        if (id > after && model->slots[id].stage == stage)
            return id;
    return after ? next_in(model, member, stage, 0) : 0;
}

static void take(struct model *model, unsigned member, bool is_alone)
{
    slot_id unused = next_in(model, member, UNUSED, 0);
    slot_id freed = next_in(model, member, FREE, model->last_reused[member]);
    slot_id id = is_alone ? (freed ?: unused) : (unused ?: freed);
    if (!id)
        return;
    assert_int_equal(slots_take(&table, member, is_alone), id);
    model->slots[id] = (struct model_slot){.stage = RESERVED};
    if (id == freed)
        model->last_reused[member] = id;
}

static void note_release(struct model_slot *slot)
{
    slot->stage = slot->is_journalled ? AWAITING_COMMIT : FREE;
}

static void advance_slot(struct model *model, slot_id id, uint64_t choice)
{
    struct model_slot *slot = &model->slots[id];
    if (slot->stage == RESERVED && choice == 0) {
        slot_release(&table, id);
        note_release(slot);
    } else if (slot->stage == RESERVED) {
        slot->is_journalled = choice > 1;
        slot->stage = MAPPED;
        map(id, slot->is_journalled);
    } else if (slot->stage == MAPPED && choice < 2) {
        slot->pins++;
        slot_pin(&table, id);
    } else if (slot->stage == MAPPED && (choice == 2 || !slot->pins)) {
        slot->stage = UNMAPPED;
        unmap(id);
    } else if (slot->pins) {
        slot->pins--;
        slot_unpin(&table, id);
    }
    if (slot->stage == UNMAPPED && !slot->pins)
        note_release(slot);
}

static void advance_commit(struct model *model)
{
    enum stage from = model->is_committing ? COMMITTING : AWAITING_COMMIT;
    if (model->is_committing)
        slots_end_commit(&table);
    else
        slots_begin_commit(&table);
    for (slot_id id = 1; id <= SLOTS; id++) {
        struct model_slot *slot = &model->slots[id];
        if (slot->stage == from)
            slot->stage = model->is_committing ? FREE : COMMITTING;
    }
    model->is_committing = !model->is_committing;
}

static void assert_counts(const struct model *model)
{
    unsigned all_free = 0, waiting = 0;
    for (unsigned member = 0; member < MEMBERS; member++) {
        unsigned free_here = count_in(model, member, UNUSED) + count_in(model, member, FREE);
        assert_int_equal(slots_free_in(&table, member), free_here);
        assert_int_equal(table.pools[member].mapped, count_in(model, member, MAPPED));
        all_free += free_here;
        waiting += count_in(model, member, AWAITING_COMMIT) + count_in(model, member, COMMITTING);
    }
    assert_int_equal(slots_free(&table), all_free);
    assert_int_equal(slots_await_commit(&table), waiting > 0);
}

TEST(slots_follow_their_life_and_are_used_again_in_the_order_of_their_places)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        struct model model = {0};
        uint64_t random = seed;
        open_ready(MEMBERS, EACH, block_bytes_for(seed));
        for (unsigned step = 0; step < 3000; step++) {
            uint64_t action = random_below(&random, 20), choice = random_below(&random, 4);
            if (action == 0)
                advance_commit(&model);
            else if (action < 5)
                take(&model, (unsigned)random_below(&random, MEMBERS), choice < 2);
            else
                advance_slot(&model, 1 + (slot_id)random_below(&random, (uint64_t)SLOTS), choice);
            assert_counts(&model);
        }
        slots_destroy(&table);
    }
}

TEST(a_journalled_slot_is_free_only_after_a_commit_that_began_after_its_release)
{
    open_ready(1, 2, BLOCK_BYTES_MIN);
    use_and_drop(true);
    slots_begin_commit(&table);
    use_and_drop(true);
    assert_int_equal(slots_free(&table), 0);
    slots_end_commit(&table);
    assert_int_equal(slots_take(&table, 0, false), 1);
    assert_int_equal(slots_free(&table), 0);
    slots_begin_commit(&table);
    assert_int_equal(slots_free(&table), 0);
    slots_end_commit(&table);
    assert_int_equal(slots_take(&table, 0, false), 2);
    slots_destroy(&table);
}

TEST(a_commit_is_asked_for_once_when_over_a_32nd_of_the_cache_awaits_it)
{
    open_ready(1, 320, BLOCK_BYTES_MIN);
    for (unsigned commits = 0; commits < 2; commits++) {
        for (unsigned awaiting = 1; awaiting <= 30; awaiting++) {
            use_and_drop(false);
            use_and_drop(true);
            assert_int_equal(cache.commits_wanted, commits + (awaiting > 10));
        }
        slots_begin_commit(&table);
        slots_end_commit(&table);
    }
    slots_destroy(&table);
}

TEST(recovery_frees_each_slot_that_ends_up_unmapped_once)
{
    open_slots(&table, &cache, 1, EACH, BLOCK_BYTES_MIN);
    for (slot_id id = 6; id > 0; id -= 2) {
        slot_recover(&table, id);
        map(id, true);
    }
    unmap(4);
    slots_finish_recovery(&table);
    assert_false(slots_await_commit(&table));
    for (slot_id id = 1; id <= EACH; id++)
        if (id != 2 && id != 6)
            assert_int_equal(slots_take(&table, 0, true), id);
    assert_int_equal(slots_free(&table), 0);
    slots_destroy(&table);
}

TEST(slots_that_were_freed_in_any_order_are_taken_as_runs)
{
    open_ready(1, 300, BLOCK_BYTES_MIN);
    for (unsigned i = 0; i < 298; i++)
        slots_take(&table, 0, false);
    for (slot_id i = 0; i < 298; i++)
        if (1 + i * 7 % 298 != 100)
            slot_release(&table, 1 + i * 7 % 298);
    assert_int_equal(slots_runs_ahead(&table, 0, 2), 1);
    assert_int_equal(slots_runs_ahead(&table, 0, 101), 2);
    assert_int_equal(slots_runs_ahead(&table, 0, 102), 3);
    assert_int_equal(slots_take(&table, 0, false), 299);
    assert_int_equal(slots_take(&table, 0, false), 300);
    for (slot_id id = 1; id <= 298; id += id == 99 ? 2 : 1)
        assert_int_equal(slots_take(&table, 0, false), id);
    slots_destroy(&table);
}

TEST(a_device_that_is_failed_leaving_or_missing_offers_no_slot)
{
    open_ready(4, EACH, BLOCK_BYTES_MIN);
    cache.info.members[0].failed = true;
    cache.info.members[1].is_leaving = true;
    cache.info.members[3].device = NULL;
    slots_count_capacity(&table);
    assert_int_equal(table.capacity, EACH);
    assert_int_equal(slots_free(&table), EACH);
    assert_int_equal(slots_free_in(&table, 2), EACH);
    slots_destroy(&table);
}

static void take_all(unsigned member, uint32_t count)
{
    for (uint64_t i = 0; i < count; i++) {
        slot_id id = slots_take(&table, member, false);
        assert_int_equal(slot_member(&table, id), member);
        assert_int_equal(slot_offset(&table, id), DATA_OFFSET + i * cache.info.block_bytes);
        assert_int_equal(slot_at(&table, id)->checksum, 0);
        slot_at(&table, id)->checksum = 1 + member;
    }
    assert_int_equal(slots_free_in(&table, member), 0);
}

TEST(a_new_device_of_any_size_gets_blank_slots_and_disturbs_no_other)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        uint64_t random = seed;
        open_ready(1, EACH, block_bytes_for(seed));
        take_all(0, EACH);
        for (unsigned change = 0; change < 20; change++) {
            unsigned member = 1 + (unsigned)random_below(&random, 3);
            uint32_t count = 1 + (uint32_t)random_below(&random, 30);
            if (random_below(&random, 3) == 0)
                slots_remove_pool(&table, member);
            set_member(&cache, member, count);
            slots_renew_pool(&table, member, count);
            assert_int_equal(slots_free(&table), count);
            take_all(member, count);
            for (unsigned i = 0; i < table.pool_count; i++)
                for (uint32_t place = 0; place < table.pools[i].size; place++)
                    assert_int_equal(slot_at(&table, slot_in(&table, i, place))->checksum, 1 + i);
        }
        slots_destroy(&table);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(slots_follow_their_life_and_are_used_again_in_the_order_of_their_places),
        cmocka_unit_test(
            a_journalled_slot_is_free_only_after_a_commit_that_began_after_its_release),
        cmocka_unit_test(a_commit_is_asked_for_once_when_over_a_32nd_of_the_cache_awaits_it),
        cmocka_unit_test(recovery_frees_each_slot_that_ends_up_unmapped_once),
        cmocka_unit_test(slots_that_were_freed_in_any_order_are_taken_as_runs),
        cmocka_unit_test(a_device_that_is_failed_leaving_or_missing_offers_no_slot),
        cmocka_unit_test(a_new_device_of_any_size_gets_blank_slots_and_disturbs_no_other),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
