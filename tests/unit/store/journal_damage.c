/* Damage to the committed log is repaired from its other copy or reported, and never its end. */
#include <errno.h>
#include <stdio.h>

#include "common/random.h"
#include "engine/core/client.h"
#include "guest_io.h"
#include "store/private.h"

#define WRITES UINT64_C(200)

enum damage {
    DAMAGE_ZEROES,
    DAMAGE_GARBAGE,
    DAMAGE_STALE_RECORDS,
    DAMAGE_KINDS,
};

static const struct log *log_of(const struct rig *rig)
{
    return &rig->engine->store->log;
}

/* Each takes a page of the log. */
static void put_flushed(struct rig *rig, uint64_t first, uint64_t count, int value)
{
    for (uint64_t block = first; block < first + count; block++)
        assert_int_equal(put(rig, 0, block, value) | flush(rig, 0), 0);
}

static void damage(struct rig *rig, unsigned cache, uint64_t start, uint64_t end, enum damage kind)
{
    uint64_t ring_bytes = rig->shape.journal_bytes, page[PAGE_BYTES / 8] = {0};
    struct sim_disk *ssd = rig->caches[cache];
    for (uint64_t at = round_down(start, PAGE_BYTES); at < end; at += PAGE_BYTES) {
        for (size_t i = 0; i < ARRAY_LENGTH(page) && kind == DAMAGE_GARBAGE; i++)
            page[i] = random_next(&rig->random);
        if (kind == DAMAGE_STALE_RECORDS)
            memcpy(page, ssd->current + JOURNAL_OFFSET + (at + ring_bytes / 2) % ring_bytes,
                   PAGE_BYTES);
        sim_disk_poke(ssd, JOURNAL_OFFSET + at % ring_bytes, page, PAGE_BYTES);
    }
}

static int open_damaged(const struct rig *rig, uint64_t start, uint64_t end, enum damage kind)
{
    struct rig *after = rig_after(rig, CRASH_PROCESS, start);
    damage(after, 0, start, end, kind);
    int result = rig_open(after);
    rig_free(after);
    return result;
}

TEST(damage_of_any_kind_length_and_place_is_reported)
{
    struct rig *rig = started((struct rig_shape){.slots = 32}, WRITE_POLICY_WB);
    unsigned wrapped = 0;
    for (uint64_t round = 0; round < WRITES; round++) {
        put_flushed(rig, round % 8, 1, 1);
        rig_pass_time(rig, 5 * NS_PER_MS);
        uint64_t tail = log_of(rig)->tail, end = round_down(log_of(rig)->end - 1, PAGE_BYTES);
        uint64_t start = tail + random_next(&rig->random) % (end - tail);
        end -= random_next(&rig->random) % (end - start);
        wrapped += start / RIG_JOURNAL_BYTES != (end - 1) / RIG_JOURNAL_BYTES;
        assert_int_equal(open_damaged(rig, start, end, round % DAMAGE_KINDS), -EUCLEAN);
    }
    assert_true(wrapped > 0);
    rig_free(rig);
}

TEST(a_destroyed_tail_is_reported_once_it_is_long_or_a_second_old)
{
    struct rig *rig = started((struct rig_shape){.journal_bytes = 2 * MIB}, WRITE_POLICY_WB);
    put_flushed(rig, 0, WRITES, 1);
    uint64_t end = log_of(rig)->end, reach = log_reach_bytes(log_of(rig));
    assert_int_equal(open_damaged(rig, end - reach - PAGE_BYTES, end, DAMAGE_ZEROES), -EUCLEAN);
    rig_pass_time(rig, 2 * NS_PER_S);
    assert_int_equal(open_damaged(rig, end - PAGE_BYTES, end, DAMAGE_ZEROES), -EUCLEAN);
    assert_int_equal(open_damaged(rig, end + PAGE_BYTES, end + MIB / 2, DAMAGE_GARBAGE), 0);
    rig_free(rig);
}

TEST(a_guest_that_flushes_every_write_has_it_committed_early_and_still_anchored)
{
    struct rig *rig = started((struct rig_shape){.journal_bytes = 2 * MIB}, WRITE_POLICY_WB);
    const struct store_info *info = rig->engine->info;
    assert_int_equal(put(rig, 0, 0, 1), 0);
    rig_pass_time(rig, 100 * NS_PER_MS);
    assert_true(info->committed < info->appended);
    put_flushed(rig, 0, 8, 1);
    rig_pass_time(rig, 2 * NS_PER_S);
    assert_int_equal(put(rig, 0, 0, 2), 0);
    rig_pass_time(rig, 100 * NS_PER_MS);
    assert_int_equal(info->committed, info->appended);
    assert_int_equal(flush(rig, 0), 0);
    rig_pass_time(rig, 2 * NS_PER_S);
    uint64_t end = log_of(rig)->end;
    assert_int_equal(open_damaged(rig, end - PAGE_BYTES, end, DAMAGE_ZEROES), -EUCLEAN);
    rig_free(rig);
}

TEST(the_whole_ring_is_searched_where_the_superblock_gives_no_reach)
{
    struct rig *rig = started((struct rig_shape){.journal_bytes = 40 * MIB}, WRITE_POLICY_WB);
    struct superblock super;
    uint8_t page[PAGE_BYTES];
    assert_int_equal(superblock_decode(rig->caches[0]->current, &super), 0);
    while (log_of(rig)->end < 10 * MIB)
        put_flushed(rig, 0, 1, 1);
    super.reach_bytes = 0;
    superblock_encode(&super, page);
    for (size_t copy = 0; copy < SUPERBLOCK_COPIES; copy++)
        sim_disk_poke(rig->caches[0], copy * SUPERBLOCK_STRIDE, page, PAGE_BYTES);
    assert_int_equal(open_damaged(rig, MIB / 2, 19 * MIB / 2, DAMAGE_ZEROES), -EUCLEAN);
    assert_int_equal(open_damaged(rig, 0, 0, DAMAGE_ZEROES), 0);
    rig_free(rig);
}

TEST(two_damaged_copies_mend_each_other)
{
    struct rig *rig =
        started((struct rig_shape){.caches = 2, .journal_bytes = 2 * MIB}, WRITE_POLICY_WB);
    put_flushed(rig, 0, WRITES, 1);
    uint64_t end = log_of(rig)->end;
    rig = crashed(rig, CRASH_PROCESS);
    damage(rig, 0, 0, 50 * BLOCK, DAMAGE_GARBAGE);
    damage(rig, 1, 50 * BLOCK, 150 * BLOCK, DAMAGE_ZEROES);
    assert_int_equal(open_damaged(rig, 60 * BLOCK, 61 * BLOCK, DAMAGE_ZEROES), -EUCLEAN);
    damage(rig, 0, 150 * BLOCK, end, DAMAGE_ZEROES);
    assert_int_equal(rig_start(rig), 0);
    for (uint64_t block = 0; block < WRITES; block++)
        assert_int_equal(get(rig, 0, block), 1);
    rig_free(rig);
}

static void (*submit_to_disk)(struct device *device, struct io *io);

static void submit_with_bad_page(struct device *device, struct io *io)
{
    struct sim_disk *ssd = CONTAINER_OF(device, struct sim_disk, device);
    uint64_t bad = JOURNAL_OFFSET + 20 * BLOCK;
    if (io->type == IO_READ && io->offset <= bad && bad < io->offset + io->length)
        ssd->faults.read_error = -EIO;
    else if (io->type == IO_READ)
        ssd->faults.read_error = 0;
    submit_to_disk(device, io);
}

TEST(an_unreadable_page_is_taken_from_the_other_copy_or_reported)
{
    for (unsigned caches = 1; caches <= 2; caches++) {
        struct rig *rig = started((struct rig_shape){.caches = caches, .journal_bytes = 2 * MIB},
                                  WRITE_POLICY_WB);
        put_flushed(rig, 0, 30, 1);
        rig = crashed(rig, CRASH_PROCESS);
        submit_to_disk = rig->caches[0]->device.submit;
        rig->caches[0]->device.submit = submit_with_bad_page;
        assert_int_equal(rig_start(rig), caches == 1 ? -EUCLEAN : 0);
        for (uint64_t block = 0; block < 30 && caches == 2; block++)
            assert_int_equal(get(rig, 0, block), 1);
        rig_free(rig);
    }
}

TEST(a_salvage_brings_back_what_lies_behind_the_damage_in_slots_used_again)
{
    struct rig *rig = started((struct rig_shape){.journal_bytes = 2 * MIB}, WRITE_POLICY_WB);
    put_flushed(rig, 0, 40, 1);
    uint64_t start = log_of(rig)->end;
    put_flushed(rig, 10, 30, 2);
    uint64_t end = round_down(log_of(rig)->end, PAGE_BYTES);
    put_flushed(rig, 30, 40, 3);
    rig = crashed(rig, CRASH_PROCESS);
    damage(rig, 0, start, end, DAMAGE_ZEROES);
    rig->params.store.salvage = true;
    assert_int_equal(rig_start(rig), 0);
    for (uint64_t block = 0; block < 70; block += block == 9 ? 21 : 1)
        assert_int_equal(get(rig, 0, block), block < 10 ? 1 : 3);
    rig_free(rig);
}

static void bind_to(struct rig *rig, const char *identity)
{
    struct disk_record disk = *client_record(rig->clients[0]);
    snprintf(disk.identity, sizeof(disk.identity), "%s", identity);
    store_append(rig->engine->store, &(struct record){.type = RECORD_CLIENT, .disk = &disk});
}

TEST(a_salvage_gives_no_block_to_a_disk_that_lost_its_id_within_the_damage)
{
    for (int is_named_again = 0; is_named_again < 2; is_named_again++) {
        struct rig *rig = started((struct rig_shape){0}, WRITE_POLICY_WB);
        put_flushed(rig, 0, 2, 1);
        uint64_t start = log_of(rig)->end;
        bind_to(rig, "other");
        put_flushed(rig, 2, 1, 2);
        uint64_t end = round_down(log_of(rig)->end, PAGE_BYTES);
        put_flushed(rig, 3, 1, 2);
        if (is_named_again)
            bind_to(rig, "other");
        put_flushed(rig, 4, 1, 2);
        rig = crashed(rig, CRASH_PROCESS);
        damage(rig, 0, start, end, DAMAGE_ZEROES);
        rig->params.store.salvage = true;
        assert_int_equal(rig_start(rig), 0);
        assert_string_equal(client_record(rig->clients[0])->identity,
                            is_named_again ? "other" : "");
        assert_int_equal(get(rig, 0, 0), is_named_again ? 0 : 1);
        assert_int_equal(get(rig, 0, 3), is_named_again ? 2 : 0);
        rig_free(rig);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(damage_of_any_kind_length_and_place_is_reported),
        cmocka_unit_test(a_destroyed_tail_is_reported_once_it_is_long_or_a_second_old),
        cmocka_unit_test(
            a_guest_that_flushes_every_write_has_it_committed_early_and_still_anchored),
        cmocka_unit_test(the_whole_ring_is_searched_where_the_superblock_gives_no_reach),
        cmocka_unit_test(two_damaged_copies_mend_each_other),
        cmocka_unit_test(an_unreadable_page_is_taken_from_the_other_copy_or_reported),
        cmocka_unit_test(a_salvage_brings_back_what_lies_behind_the_damage_in_slots_used_again),
        cmocka_unit_test(a_salvage_gives_no_block_to_a_disk_that_lost_its_id_within_the_damage),
    };
    log_set_level(LOG_LEVEL_SILENT);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
