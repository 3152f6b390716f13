/* The block map against an array of blocks, and the audit against a map that is damaged. */
#include <string.h>

#include "engine/map/audit.h"
#include "slot_table.h"

#define CLIENTS 2U
#define BLOCKS 24U
#define SLOTS 64U

struct model_block {
    slot_id id;
    sector_mask valid, dirty;
    bool is_lost;
};

static struct test_cache cache;
static struct cache_map shared;
static struct block_map maps[CLIENTS];
static slot_id reserved, pinned; /* as an op would hold them; 0 for none */
static unsigned times_became_dirty;
static struct model_block model[CLIENTS][BLOCKS];

static void became_dirty(struct block_map *map)
{
    (void)map;
    times_became_dirty++;
}

static void open_maps(uint32_t block_bytes)
{
    shared = (struct cache_map){0};
    open_slots(&shared.slots, &cache, 1, SLOTS, block_bytes);
    slots_finish_recovery(&shared.slots);
    index_init(&shared.index, &shared.slots);
    for (uint16_t client = 0; client < CLIENTS; client++)
        map_init(&maps[client], &shared, client, became_dirty);
    reserved = pinned = 0;
    memset(model, 0, sizeof(model));
}

static void close_maps(void)
{
    for (unsigned client = 0; client < CLIENTS; client++)
        map_destroy(&maps[client]);
    index_destroy(&shared.index);
    slots_destroy(&shared.slots);
}

static const char *audit_all(void)
{
    struct audit audit;
    audit_begin(&audit, &shared);
    for (unsigned client = 0; client < CLIENTS; client++)
        audit_map(&audit, &maps[client]);
    if (reserved)
        audit_reserved(&audit, reserved);
    if (pinned)
        audit_pinned(&audit, pinned);
    return audit_end(&audit) ?: "";
}

static slot_id insert(struct block_map *map, uint64_t block, sector_mask valid, sector_mask dirty)
{
    if (!slots_free(&shared.slots)) {
        slots_begin_commit(&shared.slots);
        slots_end_commit(&shared.slots);
    }
    slot_id old = map_find(map, block), id = slots_take(&shared.slots, 0, false);
    map_insert(map, block, id, old, valid, dirty);
    if (!old)
        queue_push(&map->queues, QUEUE_MAIN, id);
    return id;
}

/* The blocks lie in groups of neighbours, far apart. */
static uint64_t address_of(unsigned block)
{
    return block / 6 * UINT64_C(1000000007) + block % 6;
}

static sector_mask random_sectors(uint64_t *random)
{
    uint64_t count = cache.info.block_bytes / SECTOR_BYTES, first = random_below(random, count);
    if (random_below(random, 3) == 0)
        return sectors_between(0, count);
    return sectors_between(first, first + 1 + random_below(random, count - first));
}

static void move_pin(slot_id id)
{
    slot_pin(&shared.slots, id);
    if (pinned)
        slot_unpin(&shared.slots, pinned);
    pinned = id;
}

static void change_block(unsigned client, unsigned number, uint64_t *random)
{
    struct block_map *map = &maps[client];
    struct model_block *block = &model[client][number];
    sector_mask sectors = random_sectors(random);
    switch (block->id ? random_below(random, 7) : 0) {
    case 0:
        *block = (struct model_block){.valid = sectors};
        block->dirty = random_below(random, 2) ? sectors & random_sectors(random) : 0;
        block->id = insert(map, address_of(number), block->valid, block->dirty);
        break;
    case 1:
        map_remove(map, block->id);
        block->valid = 0;
        break;
    case 2:
        map_invalidate(map, block->id, sectors);
        block->valid &= ~sectors | block->dirty;
        break;
    case 3:
        block->dirty &= ~sectors;
        block->is_lost = block->is_lost && block->dirty;
        map_set_dirty(map, block->id, block->dirty);
        break;
    case 4:
        block->is_lost = !block->is_lost && block->dirty;
        map_set_lost(map, block->id, block->is_lost);
        break;
    case 5:
        queue_move(&map->queues, (enum queue_kind)random_below(random, QUEUE_COUNT), block->id);
        break;
    default:
        move_pin(block->id);
    }
    if (!block->valid)
        *block = (struct model_block){0};
}

static void assert_like_model(unsigned client)
{
    const struct block_map *map = &maps[client];
    uint64_t used = 0, dirty = 0, lost = 0, next_dirty = 0;
    for (unsigned number = 0; number < BLOCKS; number++) {
        const struct model_block *block = &model[client][number];
        assert_int_equal(map_find(map, address_of(number)), block->id);
        assert_true(valid_of(map, block->id) == block->valid);
        assert_true(map_dirty_sectors(map, address_of(number)) == block->dirty);
        if (block->dirty) {
            assert_true(map_next_dirty(map, &next_dirty));
            assert_int_equal(next_dirty++, address_of(number));
        }
        used += block->id != 0;
        dirty += block->dirty != 0;
        lost += block->is_lost;
    }
    assert_false(map_next_dirty(map, &next_dirty));
    assert_int_equal(map->used, used);
    assert_int_equal(map->dirty, dirty);
    assert_int_equal(map->lost, lost);
}

TEST(the_map_agrees_with_the_model_and_the_audit_after_every_change)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        uint64_t random = seed;
        open_maps(block_bytes_for(seed));
        for (unsigned step = 0; step < 600; step++) {
            unsigned client = (unsigned)random_below(&random, CLIENTS);
            bool was_clean = maps[client].dirty == 0;
            times_became_dirty = 0;
            change_block(client, (unsigned)random_below(&random, BLOCKS), &random);
            assert_int_equal(times_became_dirty, was_clean && maps[client].dirty);
            assert_like_model(client);
            assert_string_equal(audit_all(), "");
        }
        close_maps();
    }
}

TEST(a_slot_that_was_dirty_awaits_a_commit_unless_its_cleaning_is_committed)
{
    for (unsigned is_committed = 0; is_committed < 2; is_committed++) {
        open_maps(BLOCK_BYTES_MIN);
        slot_id id = insert(maps, 5, 0xff, 0x0f);
        map_set_dirty(maps, id, 0);
        if (is_committed)
            map_note_cleaned(maps, id);
        map_remove(maps, id);
        assert_int_equal(slots_free(&shared.slots), SLOTS - !is_committed);
        close_maps();
    }
}

TEST(an_empty_stretch_is_skipped_but_never_a_cached_block)
{
    const uint64_t block = 1000000;
    uint64_t at = 0;
    open_maps(BLOCK_BYTES_MIN);
    slot_id id = insert(maps, block, 0xff, 0);
    while (map_skip_empty(maps, at) > at)
        at = map_skip_empty(maps, at);
    assert_in_range(at, block - 10000, block);
    map_remove(maps, id);
    assert_true(map_skip_empty(maps, block) > block);
    close_maps();
}

/* D is dirty and c is clean. S is dirty but lacks its last sector, and p is clean but partial. */
static uint64_t run_in(const char *blocks, uint64_t most, uint64_t gap)
{
    open_maps(BLOCK_BYTES_MIN);
    for (unsigned i = 0; blocks[i]; i++) {
        sector_mask valid = blocks[i] == 'S' ? 0x7f : blocks[i] == 'p' ? 0xfe : 0xff;
        if (blocks[i] != '-')
            insert(maps, i, valid, strchr("DS", blocks[i]) ? 1 : 0);
    }
    uint64_t length = map_dirty_run(maps, 0, most, gap);
    close_maps();
    return length;
}

TEST(a_dirty_run_bridges_only_short_gaps_of_whole_blocks)
{
    assert_int_equal(run_in("DDDD", 3, 0), 3);
    assert_int_equal(run_in("DDcD", 9, 0), 2);
    assert_int_equal(run_in("DccDcccD", 9, 2), 4);
    assert_int_equal(run_in("Dcc", 9, 2), 1);
    assert_int_equal(run_in("D-D", 9, 2), 1);
    assert_int_equal(run_in("DpD", 9, 2), 1);
    assert_int_equal(run_in("DSD", 9, 2), 2);
}

/* Slots 1 to 3 are on a queue, 1 pinned and 2 dirty. 4 and 5 are free, and 6 is reserved. */
static void open_sound_maps(void)
{
    open_maps(BLOCK_BYTES_MIN);
    for (uint64_t block = 1; block <= 5; block++)
        insert(maps, block, 0x0f, block == 2);
    reserved = slots_take(&shared.slots, 0, false);
    map_remove(maps, 4);
    map_remove(maps, 5);
    move_pin(1);
    assert_string_equal(audit_all(), "");
}

#define ASSERT_NOTICED(damage)                                                                     \
    do {                                                                                           \
        open_sound_maps();                                                                         \
        (damage);                                                                                  \
        assert_string_not_equal(audit_all(), "");                                                  \
        close_maps();                                                                              \
    } while (0)

TEST(the_audit_notices_a_wrong_count)
{
    ASSERT_NOTICED(maps->used++);
    ASSERT_NOTICED(maps->dirty--);
    ASSERT_NOTICED(maps->lost++);
    ASSERT_NOTICED(maps->regions[0] = 0);
    ASSERT_NOTICED(maps->queues.of[QUEUE_MAIN].count--);
    ASSERT_NOTICED(shared.dirty++);
    ASSERT_NOTICED(shared.slots.pools->mapped++);
    ASSERT_NOTICED(shared.slots.pools->unsorted.count--);
    ASSERT_NOTICED(shared.slots.pools->unsorted.count++);
    ASSERT_NOTICED(shared.slots.pools->sorted.count++);
    ASSERT_NOTICED(bit_tree_add(&shared.slots.pools->sorted, 0));
    ASSERT_NOTICED(slot_pin(&shared.slots, 1));
    ASSERT_NOTICED(slot_unpin(&shared.slots, 1));
}

TEST(the_audit_notices_a_broken_list)
{
    ASSERT_NOTICED(slot_of(maps, 3)->hotter = 1);
    ASSERT_NOTICED(slot_of(maps, 1)->hotter = 3);
    ASSERT_NOTICED(slot_of(maps, 3)->hotter = SLOTS + 1);
    ASSERT_NOTICED(slot_of(maps, 3)->colder = 1);
    ASSERT_NOTICED(slot_of(maps, 2)->queue = QUEUE_PROBATION);
    ASSERT_NOTICED(slot_of(maps, 4)->hotter = 4);
    ASSERT_NOTICED(maps->queues.of[QUEUE_MAIN].hottest = 2);
    ASSERT_NOTICED(shared.slots.pools->unsorted.last = 4);
    ASSERT_NOTICED(index_remove(&shared.index, 3));
}

TEST(the_audit_notices_a_slot_in_two_places_or_in_none)
{
    ASSERT_NOTICED(reserved = 0);
    ASSERT_NOTICED(slot_release(&shared.slots, reserved));
    ASSERT_NOTICED(slot_release(&shared.slots, 3));
    ASSERT_NOTICED(queue_remove(&maps->queues, 3));
    ASSERT_NOTICED(queue_push(&maps[1].queues, QUEUE_MAIN, 3));
}

TEST(the_audit_notices_a_slot_that_contradicts_itself)
{
    ASSERT_NOTICED(slot_of(maps, 2)->journalled = false);
    ASSERT_NOTICED(slot_of(maps, 3)->client = 1);
    ASSERT_NOTICED(map_set_valid(maps, 2, 0x02));
    ASSERT_NOTICED(map_set_valid(maps, 3, 0));
    ASSERT_NOTICED(map_set_lost(maps, 3, true));
    ASSERT_NOTICED(map_destroy(maps));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_map_agrees_with_the_model_and_the_audit_after_every_change),
        cmocka_unit_test(a_slot_that_was_dirty_awaits_a_commit_unless_its_cleaning_is_committed),
        cmocka_unit_test(an_empty_stretch_is_skipped_but_never_a_cached_block),
        cmocka_unit_test(a_dirty_run_bridges_only_short_gaps_of_whole_blocks),
        cmocka_unit_test(the_audit_notices_a_wrong_count),
        cmocka_unit_test(the_audit_notices_a_broken_list),
        cmocka_unit_test(the_audit_notices_a_slot_in_two_places_or_in_none),
        cmocka_unit_test(the_audit_notices_a_slot_that_contradicts_itself),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
