/* The index, against a search through all the slots. */
#include "engine/map/index.h"
#include "device/sim_loop.h"
#include "slot_table.h"

#define SLOTS 200U
#define LAST_BLOCK ((UINT64_C(1) << SLOT_BLOCK_BITS) - 1)

static struct test_cache cache;
static struct slot_table table;
static struct index lookup;

static void open_index(uint32_t slots, uint32_t block_bytes)
{
    open_slots(&table, &cache, 1, slots, block_bytes);
    slots_finish_recovery(&table);
    index_init(&lookup, &table);
}

static void close_index(void)
{
    index_destroy(&lookup);
    slots_destroy(&table);
}

static slot_id take_for(unsigned member, uint16_t client, uint64_t block)
{
    slot_id id = slots_take(&table, member, false);
    slot_at(&table, id)->client = client;
    slot_at(&table, id)->block = block;
    slot_set_mapped(&table, id, true);
    return id;
}

struct model_entry {
    uint16_t client;
    uint64_t block;
    unsigned added_at; /* 0 if the slot is not in the index */
};

/* There are few keys, so that they repeat, and some differ only in their highest bits. */
static struct model_entry random_key(uint64_t *random)
{
    static const uint16_t clients[] = {0, 1, CLIENTS_MAX / 2, CLIENTS_MAX - 1};
    static const uint64_t bases[] = {0, UINT64_C(1) << 32, LAST_BLOCK - 19};
    struct model_entry key = {.client = clients[random_below(random, ARRAY_LENGTH(clients))]};
    key.block = bases[random_below(random, ARRAY_LENGTH(bases))];
    key.block += random_below(random, 20);
    return key;
}

static void assert_found(const struct model_entry *model, struct model_entry key)
{
    slot_id newest = 0;
    for (slot_id id = 1; id <= SLOTS; id++)
        if (model[id].client == key.client && model[id].block == key.block &&
            model[id].added_at > model[newest].added_at)
            newest = id;
    assert_int_equal(index_find(&lookup, key.client, key.block), newest);
}

TEST(a_search_gives_the_slot_that_was_added_last_for_that_block)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        struct model_entry model[SLOTS + 1] = {0};
        uint64_t random = seed;
        open_index(SLOTS, block_bytes_for(seed));
        for (unsigned i = 0; i < SLOTS; i++)
            take_for(0, 0, 0);
        for (unsigned step = 1; step <= 1500; step++) {
            slot_id id = 1 + (slot_id)random_below(&random, SLOTS);
            if (model[id].added_at) {
                index_remove(&lookup, id);
                model[id].added_at = 0;
            } else {
                model[id] = random_key(&random);
                model[id].added_at = step;
                slot_at(&table, id)->client = model[id].client;
                slot_at(&table, id)->block = model[id].block;
                index_add(&lookup, id);
            }
            assert_found(model, model[id]);
            assert_found(model, random_key(&random));
        }
        close_index();
    }
}

static void make_dirty(slot_id id)
{
    sectors_store(slot_at(&table, id)->masks + table.mask_bytes, table.mask_bytes, 1);
}

TEST(adding_all_clean_slots_leaves_out_the_dirty_and_the_unmapped)
{
    open_index(SLOTS, BLOCK_BYTES_MIN);
    for (uint64_t block = 0; block < SLOTS; block++) {
        slot_id id = take_for(0, 3, block);
        if (block % 3 == 1)
            make_dirty(id);
        if (block % 3 == 2)
            slot_set_mapped(&table, id, false);
    }
    index_add_all_clean(&lookup);
    for (uint64_t block = 0; block < SLOTS; block++)
        assert_int_equal(index_find(&lookup, 3, block), block % 3 ? 0 : block + 1);
    close_index();
}

TEST(an_index_that_grows_keeps_clean_and_dirty_blocks)
{
    open_index(SLOTS, BLOCK_BYTES_MIN);
    for (uint64_t block = 0; block < SLOTS; block++) {
        slot_id id = take_for(0, 3, block);
        if (block % 2)
            make_dirty(id);
        index_add(&lookup, id);
    }
    struct sim_loop sim;
    sim_loop_init(&sim);
    uint64_t buckets = lookup.buckets.count;
    index_fit(&lookup, &sim.loop);
    sim_loop_run_until(&sim, 0);
    assert_int_equal(lookup.buckets.count, buckets);

    set_member(&cache, 1, 20 * SLOTS);
    slots_renew_pool(&table, 1, 20 * SLOTS);
    index_fit(&lookup, &sim.loop);
    sim_loop_run_until(&sim, 0);
    assert_true(lookup.buckets.count > 10 * buckets);
    index_add(&lookup, take_for(1, 3, SLOTS));
    for (uint64_t block = 0; block <= SLOTS; block++)
        assert_int_equal(index_find(&lookup, 3, block), block + 1);
    close_index();
}

/* Each block has two slots, so that their order shows too. */
TEST(a_move_does_bounded_work_in_each_turn_and_finds_every_block_meanwhile)
{
    const uint32_t slots = 60000, grown = 100 * slots;
    struct sim_loop sim;
    uint64_t random = 1, turns = 0;
    sim_loop_init(&sim);
    open_index(slots, BLOCK_BYTES_MIN);
    for (uint64_t i = 0; i < slots; i++)
        index_add(&lookup, take_for(0, 3, i / 2));
    slots_grow_pool(&table, 0, grown, (struct place_range){0});
    index_fit(&lookup, &sim.loop);
    for (; lookup.next.count; turns++) {
        uint64_t moved = lookup.moved, touched_bytes = lookup.touched_bytes;
        sim.loop.turn(&sim.loop);
        if (lookup.next.count) {
            assert_in_range(lookup.moved - moved, 0, INDEX_STEP_WORK);
            assert_in_range(lookup.touched_bytes - touched_bytes, 0, 128 * KIB);
        }
        for (unsigned i = 0; i < 200; i++) {
            slot_id newer = 2 + 2 * (slot_id)random_below(&random, slots / 2);
            assert_int_equal(index_find(&lookup, 3, newer / 2 - 1), newer);
            index_remove(&lookup, newer);
            assert_int_equal(index_find(&lookup, 3, newer / 2 - 1), newer - 1);
            index_add(&lookup, newer);
        }
    }
    assert_true(turns > slots / INDEX_STEP_WORK && lookup.buckets.count >= grown / 3);
    for (uint64_t block = 0; block < slots / 2; block++)
        assert_int_equal(index_find(&lookup, 3, block), 2 * block + 2);
    close_index();
}

static unsigned longest_chain(void)
{
    unsigned longest = 0;
    for (uint64_t bucket = 0; bucket < lookup.buckets.count; bucket++) {
        unsigned length = 0;
        for (slot_id id = ((slot_id *)lookup.buckets.memory.start)[bucket]; id;
             id = slot_at(&table, id)->chain)
            length++;
        longest = (unsigned)max_u64(longest, length);
    }
    return longest;
}

/* A full index has three slots in a bucket. By chance, 20 meet in one bucket of ten billion. */
TEST(chains_stay_short_at_any_stride_and_with_many_clients)
{
    const uint32_t slots = 4096;
    for (unsigned clients = 1; clients <= CLIENTS_MAX; clients *= 32) {
        for (unsigned shift = 0; shift <= SLOT_BLOCK_BITS - 12; shift++) {
            open_index(slots, BLOCK_BYTES_MIN);
            for (uint64_t i = 0; i < slots; i++)
                index_add(&lookup, take_for(0, (uint16_t)(i % clients), i / clients << shift));
            assert_in_range(longest_chain(), 1, 19);
            close_index();
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_search_gives_the_slot_that_was_added_last_for_that_block),
        cmocka_unit_test(adding_all_clean_slots_leaves_out_the_dirty_and_the_unmapped),
        cmocka_unit_test(an_index_that_grows_keeps_clean_and_dirty_blocks),
        cmocka_unit_test(a_move_does_bounded_work_in_each_turn_and_finds_every_block_meanwhile),
        cmocka_unit_test(chains_stay_short_at_any_stride_and_with_many_clients),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
