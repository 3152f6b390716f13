/* The bytes on a cache device, as docs/format.md gives them. Nothing here does IO. */
#pragma once

#include "common/memory.h"
#include "common/sectors.h"
#include "store/disk_record.h"

#define FORMAT_VERSION 1U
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
    struct log_range warm; /* KEEP records */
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
};

struct entry {
    sector_mask sectors; /* PUT: dirty; CLEAR: no longer dirty; KEEP: valid */
    uint64_t block;
    uint32_t slot; /* within the member */
    uint32_t checksum;
    uint16_t client;
    uint8_t member;
    bool bad;
};

struct record {
    enum record_type type;
    struct entry entry;       /* CLIENT and FORGET use only its client */
    uint64_t committed;       /* COMMIT: everything before this position is on stable storage */
    struct disk_record *disk; /* CLIENT; the decoder fills what it points at */
};

/* `pool_bytes` is the size of all devices together, as any journal may list all their blocks. */
struct geometry geometry_for(uint64_t device_bytes, uint64_t pool_bytes, uint32_t block_bytes,
                             uint64_t journal_bytes);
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
