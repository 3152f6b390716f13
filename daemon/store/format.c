#include "store/format.h"

#include <endian.h>
#include <errno.h>
#include <string.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "common/random.h"

#define SUPERBLOCK_CHECK_AT 504
#define SUPERBLOCK_MEMBERS_AT 144
#define MEMBER_RECORD_BYTES 12
#define FEATURES_KNOWN UINT64_C(0)

#define ENTRY_SECTORS_AT 28
#define CLIENT_TEXTS_AT 16
#define JOURNAL_ENTRIES_PER_SLOT 4

#define CLIENT_TEXTS_MAX (CLIENT_NAME_MAX + LOCATOR_MAX + 2 * DISK_MARK_MAX + 4)
#define BLOCK_SECTORS_MAX (BLOCK_BYTES_MAX / SECTOR_BYTES)

_Static_assert(SUPERBLOCK_CHECK_AT + 8 <= SECTOR_BYTES, "a superblock is one sector");
_Static_assert(SUPERBLOCK_MEMBERS_AT + CACHE_DEVICES_MAX * MEMBER_RECORD_BYTES <=
                   SUPERBLOCK_CHECK_AT,
               "the members end before the hash");
_Static_assert(MEMBER_RESCUE == 16, "version 1 gives the rescue file bit 16 of the mirrors");
_Static_assert(CACHE_DEVICES_MAX <= UINT8_MAX + 1, "an entry names its member in one byte");
_Static_assert(CLIENTS_MAX <= UINT16_MAX + 1, "a record names its client in two bytes");
_Static_assert(RECORD_BYTES_MAX / RECORD_UNIT <= UINT8_MAX, "a record gives its length in a byte");
_Static_assert(RECORD_BYTES_MAX <= PAGE_BYTES && PAGE_BYTES % RECORD_UNIT == 0,
               "a record fits a page, and so does the padding after it");
_Static_assert(CLIENT_TEXTS_AT + CLIENT_TEXTS_MAX <= RECORD_BYTES_MAX, "the longest texts fit");
_Static_assert(ENTRY_SECTORS_AT + BLOCK_SECTORS_MAX / 8 <= RECORD_ENTRY_BYTES_MAX,
               "an entry has a bit for each sector");
_Static_assert(BLOCK_SECTORS_MAX <= 8 * sizeof(sector_mask), "a mask has a bit for each sector");
_Static_assert(BLOCK_BYTES_MIN % (8 * SECTOR_BYTES) == 0, "a mask is whole bytes");
_Static_assert(JOURNAL_OFFSET + JOURNAL_BYTES_MIN <= MIB, "the smallest derived area is valid");

static const char magic[] = {'N', 'B', 'D', 'C', 'A', 'C', 'H', 'E'};

static void put(uint8_t *at, unsigned bytes, uint64_t value)
{
    value = htole64(value);
    memcpy(at, &value, bytes);
}

static uint64_t get(const uint8_t *at, unsigned bytes)
{
    uint64_t value = 0;
    memcpy(&value, at, bytes);
    return le64toh(value);
}

struct geometry geometry_for(uint64_t device_bytes, uint64_t pool_bytes, uint32_t block_bytes,
                             uint64_t journal_bytes)
{
    struct geometry geometry = {.journal_bytes = journal_bytes,
                                .data_offset = JOURNAL_OFFSET + journal_bytes};
    if (journal_bytes == 0) {
        uint64_t wanted =
            pool_bytes / block_bytes * JOURNAL_ENTRIES_PER_SLOT * record_entry_bytes(block_bytes);
        geometry.data_offset = MIB + round_down(min_u64(wanted, device_bytes / 4), MIB);
        geometry.journal_bytes = geometry.data_offset - JOURNAL_OFFSET;
    }
    if (device_bytes > geometry.data_offset)
        geometry.slots =
            (uint32_t)min_u64((device_bytes - geometry.data_offset) / block_bytes, UINT32_MAX);
    return geometry;
}

uint64_t geometry_device_bytes(const struct geometry *geometry, uint32_t block_bytes)
{
    return geometry->data_offset + (uint64_t)geometry->slots * block_bytes;
}

static void put_range(uint8_t *at, const struct log_range *range)
{
    put(at, 8, range->nonce);
    put(at + 8, 8, range->start);
    put(at + 16, 8, range->end);
}

static struct log_range get_range(const uint8_t *at)
{
    return (struct log_range){get(at, 8), get(at + 8, 8), get(at + 16, 8)};
}

void superblock_encode(const struct superblock *super, uint8_t page[PAGE_BYTES])
{
    memset(page, 0, PAGE_BYTES);
    memcpy(page, magic, sizeof(magic));
    put(page + 8, 4, super->version);
    put(page + 12, 4, super->flags);
    put(page + 32, 8, super->generation);
    put(page + 40, 8, super->cache_id);
    put(page + 48, 8, super->member_id);
    put(page + 56, 4, super->block_bytes);
    put(page + 60, 4, super->geometry.slots);
    put(page + 64, 8, super->geometry.journal_bytes);
    put(page + 72, 8, super->geometry.data_offset);
    put(page + 80, 4, super->mirrors);
    put(page + 84, 4, super->reach_bytes);
    put(page + 88, 8, super->rebound);
    put_range(page + 96, &super->log);
    put_range(page + 120, &super->warm);
    for (size_t i = 0; i < CACHE_DEVICES_MAX; i++) {
        uint8_t *at = page + SUPERBLOCK_MEMBERS_AT + i * MEMBER_RECORD_BYTES;
        put(at, 8, super->members[i].id);
        put(at + 8, 4, super->members[i].slots);
    }
    put(page + SUPERBLOCK_CHECK_AT, 8, XXH3_64bits(page, SUPERBLOCK_CHECK_AT));
}

static bool range_is_sane(const struct log_range *range)
{
    return range->start % PAGE_BYTES == 0 && range->start <= range->end &&
           range->end < UINT64_MAX / 2;
}

static bool superblock_is_sane(const struct superblock *super)
{
    const struct geometry *geometry = &super->geometry;
    uint32_t block_bytes = super->block_bytes;
    return block_bytes >= BLOCK_BYTES_MIN && block_bytes <= BLOCK_BYTES_MAX &&
           (block_bytes & (block_bytes - 1)) == 0 && geometry->journal_bytes >= JOURNAL_BYTES_MIN &&
           geometry->journal_bytes <= DISK_BYTES_MAX && geometry->journal_bytes % PAGE_BYTES == 0 &&
           geometry->data_offset >= JOURNAL_OFFSET + geometry->journal_bytes &&
           geometry->data_offset <= DISK_BYTES_MAX && geometry->data_offset % PAGE_BYTES == 0 &&
           super->mirrors >> (MEMBER_RESCUE + 1) == 0 && range_is_sane(&super->log) &&
           range_is_sane(&super->warm);
}

int superblock_decode(const uint8_t page[PAGE_BYTES], struct superblock *super)
{
    if (memcmp(page, magic, sizeof(magic)) != 0)
        return -EMEDIUMTYPE;
    *super = (struct superblock){
        .version = (uint32_t)get(page + 8, 4),
        .flags = (uint32_t)get(page + 12, 4),
        .generation = get(page + 32, 8),
        .cache_id = get(page + 40, 8),
        .member_id = get(page + 48, 8),
        .block_bytes = (uint32_t)get(page + 56, 4),
        .geometry = {get(page + 64, 8), get(page + 72, 8), (uint32_t)get(page + 60, 4)},
        .mirrors = (uint32_t)get(page + 80, 4),
        .reach_bytes = (uint32_t)get(page + 84, 4),
        .rebound = get(page + 88, 8),
        .log = get_range(page + 96),
        .warm = get_range(page + 120),
    };
    for (size_t i = 0; i < CACHE_DEVICES_MAX; i++) {
        const uint8_t *at = page + SUPERBLOCK_MEMBERS_AT + i * MEMBER_RECORD_BYTES;
        super->members[i] = (struct member_record){get(at, 8), (uint32_t)get(at + 8, 4)};
    }
    if (get(page + SUPERBLOCK_CHECK_AT, 8) != XXH3_64bits(page, SUPERBLOCK_CHECK_AT))
        return -EUCLEAN;
    if (super->version != FORMAT_VERSION || (get(page + 16, 8) & ~FEATURES_KNOWN))
        return -EPROTONOSUPPORT;
    return (super->flags & SUPERBLOCK_BLANK) || superblock_is_sane(super) ? 0 : -EUCLEAN;
}

uint32_t record_entry_bytes(uint32_t block_bytes)
{
    return (uint32_t)round_up(ENTRY_SECTORS_AT + sectors_mask_bytes(block_bytes), RECORD_UNIT);
}

static uint32_t record_client_bytes(const struct disk_record *disk)
{
    size_t texts =
        strlen(disk->name) + strlen(disk->locator) + strlen(disk->identity) + strlen(disk->stamp);
    return (uint32_t)round_up(CLIENT_TEXTS_AT + texts + 4, RECORD_UNIT);
}

static bool has_entry(enum record_type type)
{
    return type == RECORD_PUT || type == RECORD_CLEAR || type == RECORD_KEEP;
}

uint32_t record_bytes(const struct record *record, uint32_t block_bytes)
{
    if (record->type == RECORD_CLIENT)
        return record_client_bytes(record->disk);
    return has_entry(record->type) ? record_entry_bytes(block_bytes) : RECORD_UNIT;
}

/* The seed ties a record to one log and one place, so no leftover passes for a new record. */
static uint32_t record_check(const uint8_t *bytes, uint32_t length, uint64_t nonce,
                             uint64_t position)
{
    return (uint32_t)XXH3_64bits_withSeed(bytes + 4, length - 4, nonce ^ hash_u64(position));
}

void record_encode(const struct record *record, uint32_t block_bytes, uint64_t nonce,
                   uint64_t position, uint8_t *out)
{
    const struct entry *entry = &record->entry;
    uint32_t length = record_bytes(record, block_bytes);
    memset(out, 0, length);
    out[4] = (uint8_t)record->type;
    out[5] = (uint8_t)(length / RECORD_UNIT);
    put(out + 6, 2, entry->client);
    if (has_entry(record->type)) {
        put(out + 8, 8, entry->block);
        put(out + 16, 4, entry->slot);
        put(out + 20, 4, entry->checksum);
        out[24] = entry->member;
        out[25] = entry->bad;
        sectors_store(out + ENTRY_SECTORS_AT, sectors_mask_bytes(block_bytes), entry->sectors);
    } else if (record->type == RECORD_COMMIT) {
        put(out + 8, 8, record->committed);
    } else if (record->type == RECORD_CLIENT) {
        const struct disk_record *disk = record->disk;
        const char *texts[] = {disk->name, disk->locator, disk->identity, disk->stamp};
        char *at = (char *)out + CLIENT_TEXTS_AT;
        put(out + 8, 8, disk->size_bytes);
        for (size_t i = 0; i < ARRAY_LENGTH(texts); i++)
            at = stpcpy(at, texts[i]) + 1;
    }
    put(out, 4, record_check(out, length, nonce, position));
}

static bool take_text(const uint8_t **at, const uint8_t *end, char *text, size_t capacity)
{
    const uint8_t *terminator = memchr(*at, 0, min_u64((size_t)(end - *at), capacity));
    if (!terminator)
        return false;
    memcpy(text, *at, (size_t)(terminator - *at) + 1);
    *at = terminator + 1;
    return true;
}

static bool decode_client(const uint8_t *in, uint32_t length, struct disk_record *disk)
{
    const uint8_t *at = in + CLIENT_TEXTS_AT, *end = in + length;
    disk->size_bytes = get(in + 8, 8);
    return take_text(&at, end, disk->name, sizeof(disk->name)) &&
           take_text(&at, end, disk->locator, sizeof(disk->locator)) &&
           take_text(&at, end, disk->identity, sizeof(disk->identity)) &&
           take_text(&at, end, disk->stamp, sizeof(disk->stamp));
}

uint32_t record_decode(const uint8_t *in, uint32_t block_bytes, uint64_t nonce, uint64_t position,
                       struct record *record)
{
    uint32_t rest_of_page = PAGE_BYTES - position % PAGE_BYTES;
    uint32_t length = in[5] * RECORD_UNIT;
    if (in[4] < RECORD_PAD || in[4] > RECORD_KEEP || length == 0 || length > rest_of_page ||
        get(in, 4) != record_check(in, length, nonce, position))
        return 0;
    record->type = in[4];
    record->entry = (struct entry){.client = (uint16_t)get(in + 6, 2)};
    record->committed = get(in + 8, 8);
    if (record->type == RECORD_CLIENT && !decode_client(in, length, record->disk))
        return 0;
    if (length != record_bytes(record, block_bytes))
        return 0;
    if (has_entry(record->type)) {
        struct entry *entry = &record->entry;
        entry->block = get(in + 8, 8);
        entry->slot = (uint32_t)get(in + 16, 4);
        entry->checksum = (uint32_t)get(in + 20, 4);
        entry->member = in[24];
        entry->bad = in[25] & 1;
        entry->sectors = sectors_load(in + ENTRY_SECTORS_AT, sectors_mask_bytes(block_bytes));
    }
    return record->type == RECORD_PAD ? rest_of_page : length;
}
