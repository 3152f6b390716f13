/*
 * The bytes of one page of a saved index. Each page holds the hash of the page before it, and the
 * journal holds that of the newest. So a reader that goes backwards notices any page that was lost,
 * torn or left over from an earlier run, without relying on the order of writes.
 */
#pragma once

#include "common/memory.h"
#include "common/sectors.h"

/* What one slot holds. */
struct index_entry {
    sector_mask valid; /* none if the slot holds nothing */
    uint64_t block;
    uint32_t slot; /* within the member */
    uint32_t checksum;
    uint16_t client;
    bool is_cold;     /* it had not been used for long when it was listed */
    bool is_unproven; /* it outlived a crash, so the slot may have been used again */
};

struct index_page_head {
    uint64_t hash, previous_hash;
    uint32_t count;
};

uint32_t index_page_capacity(uint32_t block_bytes);
void index_page_put(uint8_t *page, uint32_t block_bytes, uint32_t number,
                    const struct index_entry *entry);
struct index_entry index_page_get(const uint8_t *page, uint32_t block_bytes, uint32_t number);

/* Finishes a page that has `head->count` entries, and sets `head->hash`. */
void index_page_seal(uint8_t *page, uint32_t block_bytes, uint64_t member_id, uint64_t position,
                     struct index_page_head *head);
/* False unless the page is whole, and was written to that position of that member. */
bool index_page_open(const uint8_t *page, uint32_t block_bytes, uint64_t member_id,
                     uint64_t position, struct index_page_head *head);
