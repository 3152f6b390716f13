/* Random overlapping requests of any alignment on an odd-sized disk, against a plain byte array. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "random_plan.h"
#include "unit.h"

#define DISK_BYTES (3 * MIB + 1234)
#define DEPTH 6U
#define ROUNDS 250U
#define SEEDS 12U

struct slot_of_guest {
    struct rig_request pending;
    uint8_t *data, *expected;
};

struct run {
    struct rig *rig;
    uint8_t *array;
    struct slot_of_guest slots[DEPTH];
};

static struct request random_range(uint64_t *random, enum request_type type, uint64_t most)
{
    static const uint64_t grains[] = {1, SECTOR_BYTES, 4096};
    uint64_t grain = grains[random_below(random, 3)],
             spread = random_below(random, 2) ? 60000 : DISK_BYTES;
    uint64_t offset =
        round_down(random_below(random, 2) ? random_below(random, spread)
                                           : DISK_BYTES - 1 - random_below(random, spread),
                   grain);
    uint64_t length =
        round_up(1 + random_below(random, random_below(random, 4) ? 9000 : most), grain);
    /* Only requests of one piece keep their order, so longer ones run alone. */
    if (most < MIB)
        length = min_u64(length, round_up(offset + 1, MIB) - offset);
    return (struct request){
        .type = type, .offset = offset, .length = (uint32_t)min_u64(length, DISK_BYTES - offset)};
}

static void submit(struct run *run, struct slot_of_guest *slot, uint64_t most)
{
    uint64_t *random = &run->rig->random;
    struct request request =
        random_range(random, random_below(random, 2) ? REQUEST_WRITE : REQUEST_READ, most);
    request.data = slot->data;
    request.flags = random_below(random, 10) ? 0 : REQUEST_FUA;
    if (request.type == REQUEST_WRITE) {
        uint64_t salt = random_next(random);
        for (uint32_t i = 0; i < request.length; i++)
            slot->data[i] = (uint8_t)((salt + i * UINT64_C(0x9e3779b1)) >> 24);
        memcpy(run->array + request.offset, slot->data, request.length);
    }
    memcpy(slot->expected, run->array + request.offset, request.length);
    rig_submit(run->rig, 0, &slot->pending, request);
}

static void check(struct run *run, const struct slot_of_guest *slot)
{
    assert_int_equal(rig_wait(run->rig, &slot->pending.outcome), 0);
    assert_true(memcmp(slot->data, slot->expected, slot->pending.request.length) == 0);
}

static void zero_or_trim(struct run *run)
{
    uint64_t *random = &run->rig->random;
    struct request request =
        random_range(random, random_below(random, 2) ? REQUEST_ZERO : REQUEST_TRIM, MIB);
    request.flags = random_below(random, 2) ? REQUEST_FAST_ZERO : 0;
    int result = rig_run(run->rig, 0, request);
    if (result == -ENOTSUP && request.flags && request.type == REQUEST_ZERO)
        return;
    assert_int_equal(result, 0);
    uint64_t start = request.offset, end = request.offset + request.length;
    /* A trim takes whole sectors only. They then show the disk, which zeroes them if it can. */
    if (request.type == REQUEST_TRIM) {
        start = round_up(start, SECTOR_BYTES);
        end = round_down(end, SECTOR_BYTES);
    }
    const struct sim_disk *disk = run->rig->disks[0];
    if (start < end && request.type == REQUEST_TRIM && disk->faults.no_trim)
        memcpy(run->array + start, disk->current + start, end - start);
    else if (start < end)
        memset(run->array + start, 0, end - start);
}

static void check_extents(struct run *run)
{
    struct extent_list list;
    struct request request = random_range(&run->rig->random, REQUEST_EXTENTS, MIB);
    uint64_t at = request.offset;
    request.data = &list;
    assert_int_equal(rig_run(run->rig, 0, request), 0);
    for (uint32_t i = 0; i < list.count; at += list.extents[i++].length)
        for (uint32_t j = 0; j < list.extents[i].length && (list.extents[i].flags & EXTENT_ZERO);
             j++)
            assert_true(run->array[at + j] == 0);
    assert_in_range(at, request.offset + 1, request.offset + request.length);
}

static void play_round(struct run *run)
{
    uint64_t dice = random_below(&run->rig->random, 30);
    for (unsigned i = 0; i < DEPTH; i++) {
        submit(run, &run->slots[i], 100000);
        if (dice < 6 && i == DEPTH / 2)
            set_random_plan(run->rig, 0);
    }
    for (unsigned i = 0; i < DEPTH; i++)
        check(run, &run->slots[i]);
    if (dice % 3 == 0)
        zero_or_trim(run);
    check_extents(run);
    if (dice == 7) {
        submit(run, &run->slots[0], DISK_BYTES);
        check(run, &run->slots[0]);
    } else if (dice == 8) {
        assert_int_equal(rig_stop(run->rig), 0);
        assert_int_equal(rig_start(run->rig), 0);
    }
}

TEST(the_engine_is_a_byte_array)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        uint32_t block_bytes = 4096U << (seed % 3 * 2);
        struct run run = {rig_new((struct rig_shape){.seed = seed,
                                                     .caches = 1 + seed % 2,
                                                     .block_bytes = block_bytes,
                                                     .slots = MIB / block_bytes,
                                                     .disk_bytes = DISK_BYTES}),
                          must_calloc(DISK_BYTES, 1),
                          {{.data = NULL}}};
        for (unsigned i = 0; i < DEPTH; i++)
            run.slots[i] = (struct slot_of_guest){.data = must_calloc(DISK_BYTES, 1),
                                                  .expected = must_calloc(DISK_BYTES, 1)};
        run.rig->disks[0]->faults.no_trim = seed % 4 == 3;
        assert_int_equal(rig_start(run.rig), 0);
        for (unsigned round = 0; round < ROUNDS; round++)
            play_round(&run);
        assert_int_equal(rig_call(run.rig, 0, client_drain), 0);
        assert_true(memcmp(run.rig->disks[0]->durable, run.array, DISK_BYTES) == 0);
        for (unsigned i = 0; i < DEPTH; i++) {
            free(run.slots[i].data);
            free(run.slots[i].expected);
        }
        free(run.array);
        rig_free(run.rig);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(the_engine_is_a_byte_array)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
