/* The bytes on a cache device, as docs/format.md gives them. Nothing here does IO. */
#pragma once

#include "common/memory.h"
#include "common/sectors.h"
#include "store/disk_record.h"

#define FORMAT_VERSION 2U
#define FORMAT_VERSION_OLDEST 1U /* that can still be read */
#define SUPERBLOCK_COPIES 2U
#define SUPERBLOCK_STRIDE (64 * KIB)
#define JOURNAL_OFFSET (SUPERBLOCK_COPIES * SUPERBLOCK_STRIDE)
#define JOURNAL_BYTES_MIN (256 * KIB)
#define RECORD_UNIT 32U
#define RECORD_BYTES_MAX 2048U
#define RECORD_ENTRY_BYTES_MAX 64U /* of a PUT, CLEAR or KEEP, at the largest block size */

/* The index of the rescue file, after those of the cache devices. */
#define MEMBER_RESCUE CACHE_DEVICES_MAX

enum superblock_flag {
    SUPERBLOCK_BLANK = 1 << 0,    /* ours, and holds nothing */
    SUPERBLOCK_STOPPED = 1 << 1,  /* written by a clean stop */
    SUPERBLOCK_NO_DIRTY = 1 << 2, /* and no block was dirty then */
};

struct geometry {
    uint64_t journal_bytes;
    uint64_t data_offset;
    uint32_t slots;
    uint64_t index_bytes;    /* of the index area, which follows the slots; 0 if there is none */
    uint64_t journal_offset; /* if the journal area has moved in among the slots; otherwise 0 */
};

/* The slots of one device from `first` up to, but without, `end`. */
struct place_range {
    uint32_t first, end;
};

/* A stretch of records. Positions only grow, and each lies at position % journal_bytes. */
struct log_range {
    uint64_t nonce;
    uint64_t start, end;
};

struct member_record {
    uint64_t id; /* 0 where there is no member */
    uint32_t slots;
};

struct superblock {
    uint32_t version;
    uint32_t flags;
    uint64_t generation;
    uint64_t cache_id;
    uint32_t block_bytes;
    uint32_t mirrors;      /* a bit for each member that holds the log */
    struct log_range log;  /* its end is only the least that must be there */
    struct log_range warm; /* KEEP records, in version 1 */
    uint32_t reach_bytes;  /* no marker further beyond log.end vouches for more; 0 if unknown */
    uint64_t rebound;      /* just past the last record that took a client id from its disk */
    struct member_record members[CACHE_DEVICES_MAX];

    uint64_t member_id; /* this and the geometry differ from device to device */
    struct geometry geometry;
};

enum record_type {
    RECORD_PAD = 1,
    RECORD_COMMIT,
    RECORD_CLIENT,
    RECORD_FORGET,
    RECORD_PUT,
    RECORD_CLEAR,
    RECORD_KEEP,
    RECORD_MEMBER,
    RECORD_BUDGET,
};

struct entry {
    sector_mask sectors; /* PUT: dirty; CLEAR: no longer dirty; KEEP: valid */
    uint64_t block;
    uint32_t slot; /* within the member */
    uint32_t checksum;
    uint16_t client;
    uint8_t member;
    bool bad;
    /* A PUT of a mirrored block also names its second copy, on another member. */
    bool has_copy;
    uint8_t copy_member;
    uint32_t copy_slot;
};

/* Which pages of a device's index area hold its saved index. A zeroed one names none. */
struct index_extent {
    uint64_t end;           /* the position after the newest page */
    uint64_t hash;          /* of the newest page, which holds that of the page before it */
    uint64_t unproven_end;  /* the pages before it were written before the last crash */
    uint32_t pages;         /* before `end` */
    uint32_t slots_used;    /* no entry names a slot from this one on */
    uint32_t next_relisted; /* the slot that is due to be listed again, or INDEX_RELIST_ALL */
};

#define INDEX_RELIST_ALL UINT32_MAX

struct member_note {
    struct index_extent index;
    uint64_t written_bytes; /* since the device joined the cache */
};

struct budget_note {
    int64_t saved_bytes;
    uint64_t age_ns; /* for how long the budget has been in force */
};

struct record {
    enum record_type type;
    struct entry entry;       /* CLIENT and FORGET use only its client, MEMBER its member */
    uint64_t committed;       /* COMMIT: everything before this position is on stable storage */
    struct disk_record *disk; /* CLIENT; the decoder fills what it points at */
    bool is_settled;          /* CLIENT: the saved index is true of this client's disk */
    struct member_note member;
    struct budget_note budget;
};

/* `pool_bytes` is the size of all devices together, as any journal may list all their blocks. */
struct geometry geometry_for(uint64_t device_bytes, uint64_t pool_bytes, uint32_t block_bytes,
                             uint64_t journal_bytes);
/* The index area that a device with so many slots needs, in whole blocks. */
uint64_t index_bytes_for(uint64_t slots, uint32_t block_bytes);
/* Divides `room_bytes` between slots and an index area. It changes no other field. */
void geometry_divide(struct geometry *geometry, uint64_t room_bytes, uint32_t block_bytes);
uint64_t geometry_journal_offset(const struct geometry *geometry);
/* The slots that the journal area covers. They are never used. */
struct place_range geometry_hole(const struct geometry *geometry, uint32_t block_bytes);
uint32_t geometry_usable_slots(const struct geometry *geometry, uint32_t block_bytes);
bool geometry_has_slot(const struct geometry *geometry, uint32_t place, uint32_t block_bytes);
uint64_t geometry_index_offset(const struct geometry *geometry, uint32_t block_bytes);
uint64_t geometry_device_bytes(const struct geometry *geometry, uint32_t block_bytes);

void superblock_encode(const struct superblock *super, uint8_t page[PAGE_BYTES]);
/* -EMEDIUMTYPE if it is none, -EUCLEAN if damaged, -EPROTONOSUPPORT if from a later release. */
int superblock_decode(const uint8_t page[PAGE_BYTES], struct superblock *super);

uint32_t record_entry_bytes(uint32_t block_bytes);
uint32_t record_bytes(const struct record *record, uint32_t block_bytes);
void record_encode(const struct record *record, uint32_t block_bytes, uint64_t nonce,
                   uint64_t position, uint8_t *out);
/* `in` reaches to the end of its page. Gives the bytes to the next record, or 0 if this is none. */
uint32_t record_decode(const uint8_t *in, uint32_t block_bytes, uint64_t nonce, uint64_t position,
                       struct record *record);

uint32_t block_checksum(uint64_t cache_id, uint16_t client, uint64_t block, const void *data,
                        uint32_t block_bytes);
