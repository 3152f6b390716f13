/* The layout of a device, and its superblock. */
#include "store/format.h"

#include <errno.h>
#include <string.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "store/index_page.h"
#include "store/little_endian.h"

#define SUPERBLOCK_CHECK_AT 504
#define SUPERBLOCK_MEMBERS_AT 144
#define MEMBER_RECORD_BYTES 12
#define FEATURES_KNOWN UINT64_C(0)

#define JOURNAL_ENTRIES_PER_SLOT 4
#define INDEX_SPARE_PAGES 3

_Static_assert(SUPERBLOCK_CHECK_AT + 8 <= SECTOR_BYTES, "a superblock is one sector");
_Static_assert(SUPERBLOCK_MEMBERS_AT + CACHE_DEVICES_MAX * MEMBER_RECORD_BYTES <= 336,
               "the members end where the fields of version 2 begin");
_Static_assert(MEMBER_RESCUE == 16, "version 1 gives the rescue file bit 16 of the mirrors");
_Static_assert(JOURNAL_OFFSET + JOURNAL_BYTES_MIN <= MIB, "the smallest derived area is valid");

static const char magic[] = {'N', 'B', 'D', 'C', 'A', 'C', 'H', 'E'};

/* The writer of the index lists every slot again within two entries a slot. The rest is slack. */
uint64_t index_bytes_for(uint64_t slots, uint32_t block_bytes)
{
    uint64_t pages = slots / (index_page_capacity(block_bytes) / 2);
    return round_up((pages + pages / 16 + INDEX_SPARE_PAGES) * PAGE_BYTES, block_bytes);
}

void geometry_divide(struct geometry *geometry, uint64_t room_bytes, uint32_t block_bytes)
{
    uint64_t blocks = min_u64(room_bytes / block_bytes, UINT32_MAX), low = 0, high = blocks;
    while (low < high) {
        uint64_t slots = (low + high + 1) / 2;
        if (slots + index_bytes_for(slots, block_bytes) / block_bytes <= blocks)
            low = slots;
        else
            high = slots - 1;
    }
    geometry->slots = (uint32_t)low;
    geometry->index_bytes = low ? (blocks - low) * block_bytes : 0;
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
        geometry_divide(&geometry, device_bytes - geometry.data_offset, block_bytes);
    return geometry;
}

uint64_t geometry_journal_offset(const struct geometry *geometry)
{
    return geometry->journal_offset ?: JOURNAL_OFFSET;
}

struct place_range geometry_hole(const struct geometry *geometry, uint32_t block_bytes)
{
    if (!geometry->journal_offset)
        return (struct place_range){0};
    uint64_t start = geometry->journal_offset - geometry->data_offset;
    return (struct place_range){
        (uint32_t)(start / block_bytes),
        (uint32_t)div_round_up(start + geometry->journal_bytes, block_bytes)};
}

uint32_t geometry_usable_slots(const struct geometry *geometry, uint32_t block_bytes)
{
    struct place_range hole = geometry_hole(geometry, block_bytes);
    return geometry->slots - (hole.end - hole.first);
}

bool geometry_has_slot(const struct geometry *geometry, uint32_t place, uint32_t block_bytes)
{
    struct place_range hole = geometry_hole(geometry, block_bytes);
    return place < geometry->slots && (place < hole.first || place >= hole.end);
}

uint64_t geometry_index_offset(const struct geometry *geometry, uint32_t block_bytes)
{
    return geometry->data_offset + (uint64_t)geometry->slots * block_bytes;
}

uint64_t geometry_device_bytes(const struct geometry *geometry, uint32_t block_bytes)
{
    return geometry_index_offset(geometry, block_bytes) + geometry->index_bytes;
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
    put(page + 336, 8, super->geometry.index_bytes);
    put(page + 344, 8, super->geometry.journal_offset);
    put(page + SUPERBLOCK_CHECK_AT, 8, XXH3_64bits(page, SUPERBLOCK_CHECK_AT));
}

static bool range_is_sane(const struct log_range *range)
{
    return range->start % PAGE_BYTES == 0 && range->start <= range->end &&
           range->end < UINT64_MAX / 2;
}

static bool journal_has_its_place(const struct geometry *geometry, uint32_t block_bytes)
{
    uint64_t offset = geometry->journal_offset;
    if (offset == 0)
        return geometry->data_offset >= JOURNAL_OFFSET + geometry->journal_bytes;
    return geometry->data_offset >= JOURNAL_OFFSET && offset >= geometry->data_offset &&
           offset <= DISK_BYTES_MAX && offset % PAGE_BYTES == 0 &&
           offset + geometry->journal_bytes <= geometry_index_offset(geometry, block_bytes);
}

static bool superblock_is_sane(const struct superblock *super)
{
    const struct geometry *geometry = &super->geometry;
    uint32_t block_bytes = super->block_bytes;
    return block_bytes >= BLOCK_BYTES_MIN && block_bytes <= BLOCK_BYTES_MAX &&
           (block_bytes & (block_bytes - 1)) == 0 && geometry->journal_bytes >= JOURNAL_BYTES_MIN &&
           geometry->journal_bytes <= DISK_BYTES_MAX && geometry->journal_bytes % PAGE_BYTES == 0 &&
           journal_has_its_place(geometry, block_bytes) &&
           geometry->data_offset <= DISK_BYTES_MAX && geometry->data_offset % PAGE_BYTES == 0 &&
           geometry->index_bytes <= DISK_BYTES_MAX && geometry->index_bytes % PAGE_BYTES == 0 &&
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
        .geometry = {.journal_bytes = get(page + 64, 8),
                     .data_offset = get(page + 72, 8),
                     .slots = (uint32_t)get(page + 60, 4),
                     .index_bytes = get(page + 336, 8),
                     .journal_offset = get(page + 344, 8)},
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
    if (super->version < FORMAT_VERSION_OLDEST || super->version > FORMAT_VERSION ||
        (get(page + 16, 8) & ~FEATURES_KNOWN))
        return -EPROTONOSUPPORT;
    return (super->flags & SUPERBLOCK_BLANK) || superblock_is_sane(super) ? 0 : -EUCLEAN;
}
