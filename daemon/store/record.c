/* The bytes of the journal's records. */
#include <string.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "common/random.h"
#include "store/format.h"
#include "store/little_endian.h"

#define ENTRY_SECTORS_AT 28
#define CLIENT_TEXTS_AT 16
#define MEMBER_NOTE_BYTES 64U

/* On a device, these two variants of other records have types of their own. */
#define STORED_PAIR 10    /* a PUT with a copy */
#define STORED_SETTLED 11 /* a CLIENT that is settled */
#define PAIR_BLOCK_BYTES 5

#define CLIENT_TEXTS_MAX (CLIENT_NAME_MAX + LOCATOR_MAX + 2 * DISK_MARK_MAX + 4)
#define BLOCK_SECTORS_MAX (BLOCK_BYTES_MAX / SECTOR_BYTES)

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
_Static_assert(DISK_BYTES_MAX / BLOCK_BYTES_MIN <= UINT64_C(1) << (8 * PAIR_BLOCK_BYTES),
               "a PAIR can name any block");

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
    if (record->type == RECORD_MEMBER)
        return MEMBER_NOTE_BYTES;
    return has_entry(record->type) ? record_entry_bytes(block_bytes) : RECORD_UNIT;
}

/* The seed ties a record to one log and one place, so no leftover passes for a new record. */
static uint32_t record_check(const uint8_t *bytes, uint32_t length, uint64_t nonce,
                             uint64_t position)
{
    return (uint32_t)XXH3_64bits_withSeed(bytes + 4, length - 4, nonce ^ hash_u64(position));
}

static void encode_entry(const struct entry *entry, uint32_t block_bytes, uint8_t *out)
{
    put(out + 8, 8, entry->block);
    put(out + 16, 4, entry->slot);
    put(out + 20, 4, entry->checksum);
    out[24] = entry->member;
    out[25] = entry->bad;
    sectors_store(out + ENTRY_SECTORS_AT, sectors_mask_bytes(block_bytes), entry->sectors);
    if (!entry->has_copy)
        return;
    /* The copy takes the bytes that a PUT leaves zero, so that both records have one length. */
    put(out + 8 + PAIR_BLOCK_BYTES, 3, entry->copy_slot);
    out[26] = (uint8_t)(entry->copy_slot >> 24);
    out[27] = entry->copy_member;
}

static void encode_client(const struct disk_record *disk, uint8_t *out)
{
    const char *texts[] = {disk->name, disk->locator, disk->identity, disk->stamp};
    char *at = (char *)out + CLIENT_TEXTS_AT;
    put(out + 8, 8, disk->size_bytes);
    for (size_t i = 0; i < ARRAY_LENGTH(texts); i++)
        at = stpcpy(at, texts[i]) + 1;
}

static void encode_member(const struct record *record, uint8_t *out)
{
    const struct member_note *note = &record->member;
    put(out + 8, 8, note->index.end);
    put(out + 16, 8, note->index.hash);
    put(out + 24, 4, note->index.pages);
    put(out + 28, 4, note->index.slots_used);
    put(out + 32, 8, note->written_bytes);
    put(out + 40, 4, note->index.next_relisted);
    out[44] = record->entry.member;
    put(out + 48, 8, note->index.unproven_end);
}

static uint8_t stored_type(const struct record *record)
{
    INVARIANT(!record->entry.has_copy || record->type == RECORD_PUT);
    if (record->entry.has_copy)
        return STORED_PAIR;
    return record->type == RECORD_CLIENT && record->is_settled ? STORED_SETTLED
                                                               : (uint8_t)record->type;
}

void record_encode(const struct record *record, uint32_t block_bytes, uint64_t nonce,
                   uint64_t position, uint8_t *out)
{
    uint32_t length = record_bytes(record, block_bytes);
    memset(out, 0, length);
    out[4] = stored_type(record);
    out[5] = (uint8_t)(length / RECORD_UNIT);
    put(out + 6, 2, record->entry.client);
    if (has_entry(record->type)) {
        encode_entry(&record->entry, block_bytes, out);
    } else if (record->type == RECORD_COMMIT) {
        put(out + 8, 8, record->committed);
    } else if (record->type == RECORD_CLIENT) {
        encode_client(record->disk, out);
    } else if (record->type == RECORD_MEMBER) {
        encode_member(record, out);
    } else if (record->type == RECORD_BUDGET) {
        put(out + 8, 8, (uint64_t)record->budget.saved_bytes);
        put(out + 16, 8, record->budget.age_ns);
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

static void decode_entry(const uint8_t *in, uint32_t block_bytes, struct entry *entry)
{
    entry->has_copy = in[4] == STORED_PAIR;
    entry->block = get(in + 8, entry->has_copy ? PAIR_BLOCK_BYTES : 8);
    entry->slot = (uint32_t)get(in + 16, 4);
    entry->checksum = (uint32_t)get(in + 20, 4);
    entry->member = in[24];
    entry->bad = in[25] & 1;
    entry->sectors = sectors_load(in + ENTRY_SECTORS_AT, sectors_mask_bytes(block_bytes));
    if (!entry->has_copy)
        return;
    entry->copy_slot = (uint32_t)get(in + 8 + PAIR_BLOCK_BYTES, 3) | (uint32_t)in[26] << 24;
    entry->copy_member = in[27];
}

static void decode_member(const uint8_t *in, struct record *record)
{
    record->member = (struct member_note){.index = {.end = get(in + 8, 8),
                                                    .hash = get(in + 16, 8),
                                                    .unproven_end = get(in + 48, 8),
                                                    .pages = (uint32_t)get(in + 24, 4),
                                                    .slots_used = (uint32_t)get(in + 28, 4),
                                                    .next_relisted = (uint32_t)get(in + 40, 4)},
                                          .written_bytes = get(in + 32, 8)};
    record->entry.member = in[44];
}

uint32_t record_decode(const uint8_t *in, uint32_t block_bytes, uint64_t nonce, uint64_t position,
                       struct record *record)
{
    uint32_t rest_of_page = PAGE_BYTES - position % PAGE_BYTES;
    uint32_t length = in[5] * RECORD_UNIT;
    if (in[4] < RECORD_PAD || in[4] > STORED_SETTLED || length == 0 || length > rest_of_page ||
        get(in, 4) != record_check(in, length, nonce, position))
        return 0;
    record->is_settled = in[4] == STORED_SETTLED;
    record->type = record->is_settled ? RECORD_CLIENT : in[4] == STORED_PAIR ? RECORD_PUT : in[4];
    record->entry = (struct entry){.client = (uint16_t)get(in + 6, 2)};
    record->committed = get(in + 8, 8);
    if (record->type == RECORD_CLIENT && !decode_client(in, length, record->disk))
        return 0;
    if (length != record_bytes(record, block_bytes))
        return 0;
    if (has_entry(record->type))
        decode_entry(in, block_bytes, &record->entry);
    else if (record->type == RECORD_MEMBER)
        decode_member(in, record);
    else if (record->type == RECORD_BUDGET)
        record->budget = (struct budget_note){(int64_t)get(in + 8, 8), get(in + 16, 8)};
    return record->type == RECORD_PAD ? rest_of_page : length;
}
