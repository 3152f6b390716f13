/*
 * A slot is the room for one block on a cache device, and the few bytes of RAM that describe it.
 *
 *                    slots_take                      map_insert
 *   unused, FREE ------------------> RESERVED ----------------------> MAPPED
 *          ^                            | slot_release                  | map_remove, or the block
 *          |<---------------------------+                               | is mapped to a new slot
 *          |                                                            v
 *          |<------------------ not journalled ------------------- UNMAPPED, until its last
 *          |                                                            |    slot_unpin
 *          |  slots_end_commit              slots_begin_commit          v journalled
 *          +------------------ COMMITTING <------------------- AWAITING COMMIT
 *
 * 1. A slot's data never changes while it is mapped. A write goes to a new slot.
 * 2. A slot is in one place at a time: among those of its pool, with the op that reserved it, or on
 *    one of its client's queues. Only one that is unmapped and still pinned is in none.
 * 3. A slot that a record of the journal names is used again only after the commit of the record
 *    that freed it. Until then recovery may look for the old data there.
 * 4. A dirty sector is valid, and a slot with a dirty sector is journalled.
 *
 * The second copy of a mirrored block goes from RESERVED straight to UNMAPPED, pinned by the
 * block's mapped slot. copies.h says which of its fields it uses.
 */
#pragma once

#include "common/sectors.h"

/* Counts across all devices from 1, so that zeroed memory means none. */
typedef uint32_t slot_id;

#define SLOT_BLOCK_BITS 38
#define SLOT_CLIENT_BITS 10
#define SLOT_PIN_BITS 8
#define SLOT_QUEUE_BITS 2
#define SLOT_USE_BITS 2

/* Each field is written by the module that its comment names. */
struct __attribute__((packed, aligned(4))) slot {
    uint64_t block : SLOT_BLOCK_BITS;   /* block_map */
    uint64_t client : SLOT_CLIENT_BITS; /* block_map */
    uint64_t pins : SLOT_PIN_BITS;      /* pool: so many readers need the data to stay */
    uint64_t queue : SLOT_QUEUE_BITS;   /* queue */
    uint64_t uses : SLOT_USE_BITS;      /* the eviction policy */
    uint64_t mapped : 1;                /* block_map */
    uint64_t journalled : 1;            /* block_map: recovery might still look here */
    uint64_t lost : 1;                  /* block_map: it is dirty and cannot be read */
    uint64_t parity : 1;                /* journal: the running checkpoint may skip it */
    uint32_t checksum;                  /* whoever has reserved it */
    slot_id colder, hotter;             /* queue; the pool links its lists by `hotter` */
    slot_id chain;                      /* index */
    uint16_t last_use;                  /* the eviction policy: a time of the eviction clock */
    uint8_t masks[];                    /* block_map: the valid sectors, then the dirty ones */
};

_Static_assert(DISK_BYTES_MAX / BLOCK_BYTES_MIN <= UINT64_C(1) << SLOT_BLOCK_BITS,
               "a slot can name any block of the largest disk");
_Static_assert(CLIENTS_MAX <= 1U << SLOT_CLIENT_BITS, "a slot can name any client");
_Static_assert(offsetof(struct slot, masks) + 2 <= 28, "a slot of 4 KiB takes 28 bytes of RAM");
