/* A device that has no index area gives its last slots for one, if its dirty blocks allow. */
#include <errno.h>

#include "guest_io.h"

/* The index area takes 37 of them. */
#define SLOTS 4096U

static void forget_index_area(struct sim_disk *ssd)
{
    struct superblock super;
    uint8_t page[PAGE_BYTES];
    for (uint64_t at = 0; at < JOURNAL_OFFSET; at += SUPERBLOCK_STRIDE) {
        assert_int_equal(superblock_decode(ssd->current + at, &super), 0);
        super.geometry.index_bytes = 0;
        superblock_encode(&super, page);
        sim_disk_poke(ssd, at, page, PAGE_BYTES);
    }
}

/* Every slot is used. The first `freed` ones are free again, and all others are dirty. */
static struct rig *crashed_nearly_full(uint64_t freed)
{
    struct rig *rig = rig_new(
        (struct rig_shape){.slots = SLOTS, .disk_bytes = SLOTS * BLOCK, .journal_bytes = MIB});
    struct client_plan plan = rig_plan(WRITE_POLICY_WB);
    rig->params.settings.dirty_percent = 100;
    assert_int_equal(rig_start(rig), 0);
    client_set_plan(rig->clients[0], &plan);
    rig->disks[0]->faults.write_error = -EIO;
    for (uint64_t i = 0; i < SLOTS; i++) {
        uint64_t block = i % (SLOTS - freed);
        assert_int_equal(put(rig, 0, block, 1 + (int)(block % 255)), 0);
    }
    return crashed(rig, CRASH_PROCESS);
}

TEST(no_dirty_block_is_lost_whether_or_not_the_free_slots_suffice)
{
    for (uint64_t freed = 32; freed <= 40; freed += 8) {
        struct rig *rig = crashed_nearly_full(freed);
        forget_index_area(rig->caches[0]);
        assert_int_equal(rig_start(rig), 0);
        for (uint64_t block = 0; block < SLOTS - freed; block++)
            assert_int_equal(get(rig, 0, block), 1 + block % 255);
        rig_free(rig);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(no_dirty_block_is_lost_whether_or_not_the_free_slots_suffice),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
