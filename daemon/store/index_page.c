#include "store/index_page.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "common/random.h"
#include "store/little_endian.h"

#define HEAD_BYTES 18U
#define VALID_AT 15U
#define BLOCK_BITS 38U
#define FLAG_COLD 1U
#define FLAG_UNPROVEN 2U

_Static_assert(DISK_BYTES_MAX / BLOCK_BYTES_MIN <= UINT64_C(1) << BLOCK_BITS &&
                   CLIENTS_MAX <= 1U << (48 - BLOCK_BITS),
               "the block and the client share six bytes");

static uint32_t entry_bytes(uint32_t block_bytes)
{
    return VALID_AT + sectors_mask_bytes(block_bytes);
}

static size_t entry_offset(uint32_t block_bytes, uint32_t number)
{
    return HEAD_BYTES + (size_t)number * entry_bytes(block_bytes);
}

uint32_t index_page_capacity(uint32_t block_bytes)
{
    return (PAGE_BYTES - HEAD_BYTES) / entry_bytes(block_bytes);
}

void index_page_put(uint8_t *page, uint32_t block_bytes, uint32_t number,
                    const struct index_entry *entry)
{
    uint8_t *out = page + entry_offset(block_bytes, number);
    put(out, 4, entry->slot);
    put(out + 4, 4, entry->checksum);
    put(out + 8, 6, (uint64_t)entry->client << BLOCK_BITS | entry->block);
    out[14] = (entry->is_cold ? FLAG_COLD : 0) | (entry->is_unproven ? FLAG_UNPROVEN : 0);
    sectors_store(out + VALID_AT, sectors_mask_bytes(block_bytes), entry->valid);
}

struct index_entry index_page_get(const uint8_t *page, uint32_t block_bytes, uint32_t number)
{
    const uint8_t *in = page + entry_offset(block_bytes, number);
    uint64_t owner = get(in + 8, 6);
    return (struct index_entry){.valid =
                                    sectors_load(in + VALID_AT, sectors_mask_bytes(block_bytes)),
                                .block = owner & ((UINT64_C(1) << BLOCK_BITS) - 1),
                                .slot = (uint32_t)get(in, 4),
                                .checksum = (uint32_t)get(in + 4, 4),
                                .client = (uint16_t)(owner >> BLOCK_BITS),
                                .is_cold = in[14] & FLAG_COLD,
                                .is_unproven = in[14] & FLAG_UNPROVEN};
}

static uint64_t hash_of(const uint8_t *page, uint64_t member_id, uint64_t position)
{
    return XXH3_64bits_withSeed(page + 8, PAGE_BYTES - 8, member_id ^ hash_u64(position));
}

void index_page_seal(uint8_t *page, uint32_t block_bytes, uint64_t member_id, uint64_t position,
                     struct index_page_head *head)
{
    size_t end = entry_offset(block_bytes, head->count);
    memset(page + end, 0, PAGE_BYTES - end);
    put(page + 8, 8, head->previous_hash);
    put(page + 16, 2, head->count);
    head->hash = hash_of(page, member_id, position);
    put(page, 8, head->hash);
}

bool index_page_open(const uint8_t *page, uint32_t block_bytes, uint64_t member_id,
                     uint64_t position, struct index_page_head *head)
{
    *head = (struct index_page_head){.hash = get(page, 8),
                                     .previous_hash = get(page + 8, 8),
                                     .count = (uint32_t)get(page + 16, 2)};
    return head->hash == hash_of(page, member_id, position) &&
           head->count <= index_page_capacity(block_bytes);
}
