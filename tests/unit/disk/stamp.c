/* The stamp's text and its witnesses. Random cases come from fixed seeds. */
#include "disk/evidence/stamp.h"

#include <stdio.h>
#include <string.h>

#include "common/memory.h"
#include "common/random.h"
#include "unit.h"

#define CASES 2000

/* Small disks are as likely as large ones. */
static struct witnesses random_witnesses(uint64_t *seed)
{
    uint64_t most_bytes = DISK_BYTES_MAX >> random_below(seed, 45);
    struct witnesses witnesses = {.size_bytes = 1 + random_below(seed, most_bytes)};
    for (unsigned i = 0; i < WITNESSES; i++)
        witnesses.hashes[i] = (uint32_t)random_below(seed, 1U << 8 * WITNESS_HASH_BYTES);
    for (unsigned i = 0; i < MOVABLE_WITNESSES; i++)
        witnesses.movable_pages[i] = random_below(seed, most_bytes / PAGE_BYTES + 1);
    return witnesses;
}

static struct stamp random_stamp(uint64_t *seed)
{
    struct stamp stamp = {.witnesses = random_witnesses(seed)};
    stamp.flags = (unsigned)random_below(seed, UINT64_C(2) * STAMP_LOST_WRITES);
    stamp.serial = (uint32_t)random_next(seed);
    stamp.modified_ns = random_next(seed);
    stamp.modified_until_ns = random_next(seed);
    stamp.changed_ns = random_next(seed);
    return stamp;
}

static struct stamp parse(const char *text, uint64_t size_bytes)
{
    struct disk_record record = {.size_bytes = size_bytes};
    snprintf(record.stamp, sizeof(record.stamp), "%s", text);
    return stamp_of_record(&record);
}

static void assert_same_stamp(struct stamp one, struct stamp other)
{
    assert_int_equal(one.flags, other.flags);
    assert_int_equal(one.serial, other.serial);
    assert_int_equal(one.lineage, other.lineage);
    assert_int_equal(one.modified_ns, other.modified_ns);
    assert_int_equal(one.modified_until_ns, other.modified_until_ns);
    assert_int_equal(one.changed_ns, other.changed_ns);
    assert_int_equal(one.fingerprint, other.fingerprint);
    assert_int_equal(one.witnesses.size_bytes, other.witnesses.size_bytes);
    assert_memory_equal(one.witnesses.hashes, other.witnesses.hashes, sizeof(one.witnesses.hashes));
    assert_memory_equal(one.witnesses.movable_pages, other.witnesses.movable_pages,
                        sizeof(one.witnesses.movable_pages));
}

TEST(every_stamp_comes_back_from_its_text)
{
    uint64_t seed = 1;
    char text[DISK_MARK_MAX + 1];
    for (unsigned i = 0; i < CASES; i++) {
        struct stamp stamp = random_stamp(&seed);
        stamp.lineage = i % 2 ? random_next(&seed) & LINEAGE_MAX : 0;
        stamp_format(&stamp, text);
        assert_same_stamp(parse(text, stamp.witnesses.size_bytes), stamp);
    }
}

/* The text was worked out from docs/format.md. Caches hold it, so it never changes. */
TEST(a_stamp_keeps_its_text)
{
    static const char golden[] = "0000000000000010 0000000000000020 0 "
                                 "IwQDAgEwAAAAAAAAAAEBAQICAgMDAwQEBAUFBQYGBgcHBwgICAkJCQoKCgsLCwwM"
                                 "DA0NDQ4ODg8PDxAQEBERERISEhMTExQUFBUVFRYWFhcXFxgYGBkZGRoaGhsbGxwc"
                                 "HB0dHR4eHh8fHwAAAAAgAQAAACACAAAAIAMAAAAgBAAAACAFAAAAIAYAAAAgBwAA"
                                 "ACAIAAAAIAkAAAAg";
    char text[DISK_MARK_MAX + 1];
    struct stamp stamp = {.flags = STAMP_IN_USE | STAMP_MARKED | STAMP_LOST_WRITES,
                          .serial = 0x01020304,
                          .modified_ns = 0x10,
                          .changed_ns = 0x20,
                          .modified_until_ns = 0x30};
    for (unsigned i = 0; i < WITNESSES; i++)
        stamp.witnesses.hashes[i] = 0x10101 * (i + 1);
    for (unsigned i = 0; i < MOVABLE_WITNESSES; i++)
        stamp.witnesses.movable_pages[i] = (UINT64_C(1) << 37) + i;
    stamp_format(&stamp, text);
    assert_string_equal(text, golden);
}

TEST(the_texts_of_the_first_release_are_understood)
{
    assert_same_stamp(parse("", 0), (struct stamp){.flags = STAMP_IN_USE});
    assert_same_stamp(parse("0 0 1f", 0),
                      (struct stamp){.flags = STAMP_TIMES_MOVE, .fingerprint = 0x1f});
    assert_same_stamp(parse("17a0 17b0 fedcba9876543211", 0),
                      (struct stamp){.flags = STAMP_TIMES_MOVE,
                                     .modified_ns = 0x17a0,
                                     .modified_until_ns = 0x17a0,
                                     .changed_ns = 0x17b0,
                                     .fingerprint = 0xfedcba9876543211});
}

static void assert_has_no_tail(const char *text)
{
    struct stamp stamp = parse(text, GIB);
    assert_int_equal(witnesses_known(&stamp.witnesses), 0);
    assert_int_equal(stamp.serial, 0);
    assert_int_equal(stamp.flags, text[0] ? STAMP_TIMES_MOVE : STAMP_IN_USE);
}

TEST(a_text_that_is_cut_short_or_garbled_gives_no_witnesses)
{
    uint64_t seed = 2;
    char text[DISK_MARK_MAX + 1];
    struct stamp stamp = random_stamp(&seed);
    stamp_format(&stamp, text);
    for (size_t length = strlen(text); length-- > 0;) {
        stamp_format(&stamp, text);
        text[length] = '!';
        assert_has_no_tail(text);
        text[length] = '\0';
        assert_has_no_tail(text);
    }
    for (unsigned i = 0; i < CASES; i++) {
        for (size_t at = 0; at < DISK_MARK_MAX; at++)
            text[at] = (char)(1 + random_below(&seed, 255));
        text[DISK_MARK_MAX] = '\0';
        assert_has_no_tail(text);
    }
}

TEST(a_witness_lies_within_the_disk_and_is_touched_only_by_its_own_bytes)
{
    uint64_t seed = 3;
    for (unsigned i = 0; i < CASES; i++) {
        struct witnesses witnesses = random_witnesses(&seed);
        unsigned index = (unsigned)random_below(&seed, WITNESSES);
        struct byte_range range = witness_range(&witnesses, index);
        uint64_t end = range.offset + range.length;
        uint32_t bit = 1U << index;
        if (range.offset >= witnesses.size_bytes) {
            assert_int_equal(range.length, 0);
            assert_false(witnesses_within(&witnesses, 0, DISK_BYTES_MAX) & bit);
            continue;
        }
        assert_in_range(end, range.offset + 1, witnesses.size_bytes);
        assert_true(witnesses_within(&witnesses, range.offset, 1) & bit);
        assert_true(witnesses_within(&witnesses, end - 1, 1) & bit);
        assert_false(witnesses_within(&witnesses, 0, range.offset) & bit);
        assert_false(witnesses_within(&witnesses, end, DISK_BYTES_MAX) & bit);
    }
}

TEST(only_the_witnesses_that_are_named_are_forgotten)
{
    uint64_t seed = 4;
    for (unsigned i = 0; i < CASES; i++) {
        struct witnesses witnesses = random_witnesses(&seed);
        uint32_t known = witnesses_known(&witnesses), set = (uint32_t)random_next(&seed);
        witnesses_forget(&witnesses, set);
        assert_int_equal(witnesses_known(&witnesses), known & ~set);
    }
}

TEST(one_witness_that_differs_outweighs_any_that_cannot_be_read)
{
    struct witness_reading reading = {.set = ALL_WITNESSES};
    reading.found.hashes[0] = 1;
    assert_int_equal(witnesses_testify(&reading), TESTIMONY_NONE);
    reading.expected.hashes[0] = 1;
    assert_int_equal(witnesses_testify(&reading), TESTIMONY_SAME);
    reading.expected.hashes[1] = 2;
    assert_int_equal(witnesses_testify(&reading), TESTIMONY_UNREADABLE);
    reading.expected.hashes[WITNESSES - 1] = 3;
    reading.found.hashes[WITNESSES - 1] = 4;
    assert_int_equal(witnesses_testify(&reading), TESTIMONY_DIFFERENT);
    reading.set = 1;
    assert_int_equal(witnesses_testify(&reading), TESTIMONY_SAME);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_stamp_comes_back_from_its_text),
        cmocka_unit_test(a_stamp_keeps_its_text),
        cmocka_unit_test(the_texts_of_the_first_release_are_understood),
        cmocka_unit_test(a_text_that_is_cut_short_or_garbled_gives_no_witnesses),
        cmocka_unit_test(a_witness_lies_within_the_disk_and_is_touched_only_by_its_own_bytes),
        cmocka_unit_test(only_the_witnesses_that_are_named_are_forgotten),
        cmocka_unit_test(one_witness_that_differs_outweighs_any_that_cannot_be_read),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
