/* The bytes on a cache device. Random cases come from fixed seeds, so a failure repeats. */
#include "store/format.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "common/random.h"
#include "unit.h"

#define CASES 200
#define SUPERBLOCK_MAGIC_BYTES 8U
#define GOLDEN_NONCE UINT64_C(0x0123456789abcdef)

/* A record, and the place in a log for which it was encoded. */
struct sample {
    uint32_t block_bytes, length;
    uint64_t nonce, position;
    struct record record;
    struct disk_record disk;
    uint8_t bytes[PAGE_BYTES];
};

/* Half of the texts have the greatest length. */
static void random_text(uint64_t *seed, char *text, size_t capacity)
{
    size_t length = random_below(seed, 2) ? capacity - 1 : random_below(seed, capacity);
    for (size_t i = 0; i < length; i++)
        text[i] = (char)(1 + random_below(seed, 255));
}

static struct entry random_entry(uint64_t *seed, uint32_t block_bytes)
{
    struct entry entry = {.sectors = random_next(seed)};
    entry.sectors = entry.sectors << 64 | random_next(seed);
    entry.sectors &= sectors_between(0, block_bytes / SECTOR_BYTES);
    entry.block = random_below(seed, DISK_BYTES_MAX / block_bytes);
    entry.slot = (uint32_t)random_next(seed);
    entry.checksum = (uint32_t)random_next(seed);
    entry.member = (uint8_t)random_below(seed, CACHE_DEVICES_MAX);
    entry.bad = random_below(seed, 2);
    return entry;
}

static void random_sample(uint64_t *seed, enum record_type type, uint32_t block_bytes,
                          struct sample *sample)
{
    struct record *record = &sample->record;
    struct disk_record *disk = &sample->disk;
    *sample = (struct sample){.block_bytes = block_bytes, .record = {.type = type, .disk = disk}};
    if (type == RECORD_PUT || type == RECORD_CLEAR || type == RECORD_KEEP)
        record->entry = random_entry(seed, block_bytes);
    record->entry.client = (uint16_t)random_below(seed, CLIENTS_MAX);
    record->committed = random_next(seed);
    if (type == RECORD_CLIENT) {
        disk->size_bytes = random_below(seed, DISK_BYTES_MAX + 1);
        random_text(seed, disk->name, sizeof(disk->name));
        random_text(seed, disk->locator, sizeof(disk->locator));
        random_text(seed, disk->identity, sizeof(disk->identity));
        random_text(seed, disk->stamp, sizeof(disk->stamp));
    }
    sample->length = record_bytes(record, block_bytes);
    sample->nonce = random_next(seed);
    sample->position = (random_next(seed) >> 14) * PAGE_BYTES;
    sample->position +=
        RECORD_UNIT * random_below(seed, (PAGE_BYTES - sample->length) / RECORD_UNIT + 1);
    record_encode(record, block_bytes, sample->nonce, sample->position, sample->bytes);
}

/* Checks that many records of each type at each block size. */
static void for_records(uint64_t seed, unsigned count, void (*check)(struct sample *sample))
{
    struct sample sample;
    for (uint32_t block_bytes = BLOCK_BYTES_MIN; block_bytes <= BLOCK_BYTES_MAX; block_bytes *= 2)
        for (enum record_type type = RECORD_PAD; type <= RECORD_KEEP; type++)
            for (unsigned i = 0; i < count; i++) {
                random_sample(&seed, type, block_bytes, &sample);
                check(&sample);
            }
}

static bool decodes(const struct sample *sample, uint64_t nonce, uint64_t position)
{
    struct disk_record disk;
    return record_decode(sample->bytes, sample->block_bytes, nonce, position,
                         &(struct record){.disk = &disk}) != 0;
}

static void assert_same_entry(const struct entry *one, const struct entry *other)
{
    assert_true(one->sectors == other->sectors);
    assert_int_equal(one->block, other->block);
    assert_int_equal(one->slot, other->slot);
    assert_int_equal(one->checksum, other->checksum);
    assert_int_equal(one->client, other->client);
    assert_int_equal(one->member, other->member);
    assert_int_equal(one->bad, other->bad);
}

static void check_round_trip(struct sample *sample)
{
    struct disk_record disk = {0};
    struct record found = {.disk = &disk};
    uint32_t step =
        record_decode(sample->bytes, sample->block_bytes, sample->nonce, sample->position, &found);
    assert_in_range(sample->length, RECORD_UNIT, RECORD_BYTES_MAX);
    assert_int_equal(found.type, sample->record.type);
    assert_int_equal(step, found.type == RECORD_PAD ? PAGE_BYTES - sample->position % PAGE_BYTES
                                                    : sample->length);
    assert_same_entry(&found.entry, &sample->record.entry);
    if (found.type == RECORD_COMMIT)
        assert_int_equal(found.committed, sample->record.committed);
    assert_int_equal(disk.size_bytes, sample->disk.size_bytes);
    assert_string_equal(disk.name, sample->disk.name);
    assert_string_equal(disk.locator, sample->disk.locator);
    assert_string_equal(disk.identity, sample->disk.identity);
    assert_string_equal(disk.stamp, sample->disk.stamp);
}

TEST(every_record_comes_back_at_every_block_size)
{
    for_records(1, CASES, check_round_trip);
}

static void flip(uint8_t *bytes, unsigned bit)
{
    bytes[bit / 8] ^= (uint8_t)(1U << bit % 8);
}

static void check_flipped_bits(struct sample *sample)
{
    for (unsigned bit = 0; bit < 8 * sample->length; bit++) {
        flip(sample->bytes, bit);
        assert_false(decodes(sample, sample->nonce, sample->position));
        flip(sample->bytes, bit);
    }
    assert_true(decodes(sample, sample->nonce, sample->position));
}

TEST(a_record_with_any_bit_flipped_is_refused)
{
    for_records(2, 3, check_flipped_bits);
}

static void check_other_places(struct sample *sample)
{
    assert_true(decodes(sample, sample->nonce, sample->position));
    for (unsigned bit = 0; bit < 64; bit++) {
        assert_false(decodes(sample, sample->nonce ^ UINT64_C(1) << bit, sample->position));
        assert_false(decodes(sample, sample->nonce, sample->position ^ UINT64_C(1) << bit));
    }
    assert_false(decodes(sample, sample->nonce, sample->position + JOURNAL_BYTES_MIN));
}

TEST(a_record_of_another_log_or_position_is_refused)
{
    for_records(3, 10, check_other_places);
}

static struct log_range random_range(uint64_t *seed)
{
    struct log_range range = {.nonce = random_next(seed)};
    range.start = (random_next(seed) >> 14) * PAGE_BYTES;
    range.end = range.start + random_below(seed, TIB) * RECORD_UNIT;
    return range;
}

static struct superblock random_superblock(uint64_t *seed, uint32_t block_bytes)
{
    struct superblock super = {.version = FORMAT_VERSION, .block_bytes = block_bytes};
    uint64_t device_bytes = CACHE_DEVICE_BYTES_MIN + random_below(seed, 8 * TIB);
    super.geometry = geometry_for(device_bytes, device_bytes, block_bytes, 0);
    assert_in_range(geometry_device_bytes(&super.geometry, block_bytes),
                    device_bytes - block_bytes + 1, device_bytes);
    super.flags = (uint32_t)random_next(seed) & (SUPERBLOCK_STOPPED | SUPERBLOCK_NO_DIRTY);
    super.generation = random_next(seed);
    super.cache_id = random_next(seed);
    super.member_id = random_next(seed);
    super.mirrors = 1U << random_below(seed, MEMBER_RESCUE + 1);
    super.reach_bytes = (uint32_t)random_next(seed);
    super.rebound = random_next(seed);
    super.log = random_range(seed);
    super.warm = random_range(seed);
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++) {
        super.members[i].id = random_next(seed);
        super.members[i].slots = (uint32_t)random_next(seed);
    }
    return super;
}

static int encode_and_decode(const struct superblock *super, struct superblock *found)
{
    uint8_t page[PAGE_BYTES];
    superblock_encode(super, page);
    return superblock_decode(page, found);
}

static void assert_same_superblock(const struct superblock *one, const struct superblock *other)
{
    assert_int_equal(one->version, other->version);
    assert_int_equal(one->flags, other->flags);
    assert_int_equal(one->generation, other->generation);
    assert_int_equal(one->cache_id, other->cache_id);
    assert_int_equal(one->member_id, other->member_id);
    assert_int_equal(one->block_bytes, other->block_bytes);
    assert_int_equal(one->mirrors, other->mirrors);
    assert_int_equal(one->reach_bytes, other->reach_bytes);
    assert_int_equal(one->rebound, other->rebound);
    assert_int_equal(one->geometry.journal_bytes, other->geometry.journal_bytes);
    assert_int_equal(one->geometry.data_offset, other->geometry.data_offset);
    assert_int_equal(one->geometry.slots, other->geometry.slots);
    assert_memory_equal(&one->log, &other->log, sizeof(one->log));
    assert_memory_equal(&one->warm, &other->warm, sizeof(one->warm));
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++) {
        assert_int_equal(one->members[i].id, other->members[i].id);
        assert_int_equal(one->members[i].slots, other->members[i].slots);
    }
}

TEST(every_superblock_comes_back_at_every_block_size)
{
    uint64_t seed = 4;
    for (uint32_t block_bytes = BLOCK_BYTES_MIN; block_bytes <= BLOCK_BYTES_MAX; block_bytes *= 2)
        for (unsigned i = 0; i < CASES; i++) {
            struct superblock super = random_superblock(&seed, block_bytes), found;
            assert_int_equal(encode_and_decode(&super, &found), 0);
            assert_same_superblock(&found, &super);
        }
}

TEST(a_superblock_with_any_bit_flipped_is_refused)
{
    uint64_t seed = 5;
    uint8_t page[PAGE_BYTES];
    struct superblock super = random_superblock(&seed, BLOCK_BYTES_MIN);
    superblock_encode(&super, page);
    for (unsigned bit = 0; bit < 8 * SECTOR_BYTES; bit++) {
        flip(page, bit);
        assert_int_equal(superblock_decode(page, &super),
                         bit / 8 < SUPERBLOCK_MAGIC_BYTES ? -EMEDIUMTYPE : -EUCLEAN);
        flip(page, bit);
    }
}

TEST(a_superblock_with_a_good_hash_must_still_make_sense)
{
    uint64_t seed = 6;
    struct superblock good = random_superblock(&seed, BLOCK_BYTES_MIN), found;
    struct superblock bad[] = {good, good, good, good, good, good, good};
    bad[0].block_bytes = 3 * BLOCK_BYTES_MIN;
    bad[1].block_bytes = 2 * BLOCK_BYTES_MAX;
    bad[2].geometry.journal_bytes = JOURNAL_BYTES_MIN - PAGE_BYTES;
    bad[3].geometry.data_offset -= PAGE_BYTES;
    bad[4].mirrors = 2U << MEMBER_RESCUE;
    bad[5].log.end = good.log.start - RECORD_UNIT;
    bad[6].warm.start += RECORD_UNIT;
    for (size_t i = 0; i < ARRAY_LENGTH(bad); i++)
        assert_int_equal(encode_and_decode(&bad[i], &found), -EUCLEAN);
    good.version++;
    assert_int_equal(encode_and_decode(&good, &found), -EPROTONOSUPPORT);
}

static void assert_bytes(const uint8_t *bytes, size_t length, const char *expected)
{
    char text[2 * PAGE_BYTES + 1] = "";
    for (size_t i = 0; i < length; i++)
        snprintf(text + 2 * i, 3, "%02x", bytes[i]);
    assert_string_equal(text, expected);
}

/* The golden bytes were worked out from docs/format.md. Caches hold them, so they never change. */
TEST(the_records_of_version_1_keep_their_bytes)
{
    static const struct {
        enum record_type type;
        uint32_t block_bytes;
        const char *bytes;
    } golden[] = {
        {RECORD_PAD, 4096, "65356e6e01010201000000000000000000000000000000000000000000000000"},
        {RECORD_COMMIT, 4096, "06c40fe102010201001000000000000000000000000000000000000000000000"},
        {RECORD_CLIENT, 4096,
         "4981836d030202010000004000000000766d002f766d2e696d670066696c653a"
         "313a323a33006120622063000000000000000000000000000000000000000000"},
        {RECORD_FORGET, 4096, "ea26812604010201000000000000000000000000000000000000000000000000"},
        {RECORD_PUT, 4096, "63f6f16e050102010807060504030000141312112423222105010000a5000000"},
        {RECORD_CLEAR, 4096, "5fbe727f060102010807060504030000141312112423222105010000a5000000"},
        {RECORD_KEEP, 4096, "5ccc5c3f070102010807060504030000141312112423222105010000a5000000"},
        {RECORD_PUT, 65536,
         "d9ade600050202010807060504030000141312112423222105010000a5000000"
         "0000000000000000000000800000000000000000000000000000000000000000"},
    };
    struct disk_record disk = {"vm", "/vm.img", "file:1:2:3", "a b c", GIB};
    struct record record = {.entry = {.sectors = (sector_mask)1 << 127 | 0xa5,
                                      .block = 0x30405060708,
                                      .slot = 0x11121314,
                                      .checksum = 0x21222324,
                                      .client = 0x102,
                                      .member = 5,
                                      .bad = true},
                            .committed = 4096,
                            .disk = &disk};
    uint8_t bytes[RECORD_BYTES_MAX];
    for (size_t i = 0; i < ARRAY_LENGTH(golden); i++) {
        record.type = golden[i].type;
        record_encode(&record, golden[i].block_bytes, GOLDEN_NONCE, 8192, bytes);
        assert_bytes(bytes, record_bytes(&record, golden[i].block_bytes), golden[i].bytes);
    }
}

TEST(the_superblock_of_version_1_keeps_its_bytes)
{
    static const char golden[] = "4e42444341434845010000000200000000000000000000000000000000000000"
                                 "0700000000000000111100000000000022220000000000000010000000030000"
                                 "00000e000000000000001000000000000300000000c001002020000000000000"
                                 "efcdab8967452301001000000000000000300000000000004444000000000000"
                                 "0040000000000000404000000000000022220000000000000003000033330000"
                                 "0000000000020000";
    struct superblock super = {
        .version = 1,
        .flags = SUPERBLOCK_STOPPED,
        .generation = 7,
        .cache_id = 0x1111,
        .member_id = 0x2222,
        .block_bytes = 4096,
        .geometry = {.journal_bytes = 896 * KIB, .data_offset = MIB, .slots = 768},
        .mirrors = 3,
        .reach_bytes = 0x1c000,
        .rebound = 0x2020,
        .log = {GOLDEN_NONCE, 0x1000, 0x3000},
        .warm = {0x4444, 0x4000, 0x4040},
        .members = {{0x2222, 768}, {0x3333, 512}}};
    uint8_t page[PAGE_BYTES];
    superblock_encode(&super, page);
    assert_bytes(page, strlen(golden) / 2, golden);
    assert_bytes(page + 504, 8, "ba80b806d58895c4");
}

TEST(the_checksum_of_version_1_keeps_its_value_and_depends_on_the_place)
{
    const uint32_t golden = 0x18e54e21;
    uint8_t data[4096];
    for (size_t i = 0; i < sizeof(data); i++)
        data[i] = (uint8_t)i;
    assert_int_equal(block_checksum(0x1111, 0x102, 9, data, sizeof(data)), golden);
    assert_int_not_equal(block_checksum(0x1112, 0x102, 9, data, sizeof(data)), golden);
    assert_int_not_equal(block_checksum(0x1111, 0x103, 9, data, sizeof(data)), golden);
    assert_int_not_equal(block_checksum(0x1111, 0x102, 8, data, sizeof(data)), golden);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_record_comes_back_at_every_block_size),
        cmocka_unit_test(a_record_with_any_bit_flipped_is_refused),
        cmocka_unit_test(a_record_of_another_log_or_position_is_refused),
        cmocka_unit_test(every_superblock_comes_back_at_every_block_size),
        cmocka_unit_test(a_superblock_with_any_bit_flipped_is_refused),
        cmocka_unit_test(a_superblock_with_a_good_hash_must_still_make_sense),
        cmocka_unit_test(the_records_of_version_1_keep_their_bytes),
        cmocka_unit_test(the_superblock_of_version_1_keeps_its_bytes),
        cmocka_unit_test(the_checksum_of_version_1_keeps_its_value_and_depends_on_the_place),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
