/* What the engine and the policies exchange: samples and counters go out, plans come back. */
#pragma once

#include "common/plan/io_policy.h"

enum write_policy {
    WRITE_POLICY_AUTO, /* a setting only; a plan names one of the others */
    WRITE_POLICY_WB,
    WRITE_POLICY_WT,
    WRITE_POLICY_RO,
    WRITE_POLICY_OFF,
    WRITE_POLICY_COUNT,
};

enum eviction {
    EVICTION_AUTO, /* a setting only */
    EVICTION_LRU,
    EVICTION_FIFO,
    EVICTION_ARC,
    EVICTION_CAR,
    EVICTION_S3FIFO,
    EVICTION_COUNT,
};

extern const char *const write_policy_names[WRITE_POLICY_COUNT];
extern const char *const eviction_names[EVICTION_COUNT];

/* One guest read or write. */
struct sample {
    uint64_t time_ns;
    uint64_t offset;
    uint32_t length;
    uint16_t client; /* its id, below CLIENTS_MAX */
    bool is_write;
    bool follows_flush;
    bool is_cached; /* a read whose first and last block are cached */
    struct pattern pattern;
};

/*
 * Totals since the engine was opened. Fields named _blocks count 4 KiB at any block size. The names
 * are those of the JSON, so they must stay.
 */
struct client_counters {
    uint64_t read_requests, write_requests, flush_requests, failed_requests;
    uint64_t read_blocks, read_hit_blocks, write_blocks;
    uint64_t ram_hit_blocks; /* among the hits */
    uint64_t evicted_blocks;
    uint64_t around_blocks, bypassed_blocks; /* by read-ahead, and by write-around */
    uint64_t target_misses;      /* reads and writes that took longer than the latency target */
    uint64_t defragmented_reads; /* whose blocks were written again, side by side */
    uint64_t dropped_moves;      /* for which the disks had no time to spare */
    uint64_t read_ns, write_ns, flush_ns; /* from submission to answer */
    uint64_t ssd_reads, ssd_read_bytes, ssd_read_ns;
    uint64_t ssd_write_bytes; /* data and this client's journal records */
    uint64_t backing_reads, backing_read_bytes, backing_read_ns;
    uint64_t backing_writes, backing_write_bytes, backing_write_ns;
    uint64_t backing_errors;
};

/* A disk can put a write off, so that its seek costs less than a read's (Tai's table 11). */
#define WRITE_SEEK_SHARE 0.51

/* Sums of products over a disk's latest requests, to fit their times to their seeks and KiB. */
struct disk_fit {
    double seek_seek, seek_kib, kib_kib, seek_ns, kib_ns;
};

/* Bytes, or a share of the cache. */
struct amount {
    uint64_t bytes;
    double share;
};

static inline uint64_t amount_bytes(struct amount amount, uint64_t cache_bytes)
{
    return amount.bytes + (uint64_t)(amount.share * (double)cache_bytes);
}

#define BIN_BYTES MIB

/*
 * An eighth of a client's exclusive RAM is for blocks on their way to the SSD. A quarter of the
 * rest, or of all its inclusive RAM, is for blocks that were used once.
 */
#define RAM_LEAVING_SHARE 8
#define RAM_PROBATION_SHARE 4

/*
 * Sizes are in cache blocks. A client may hold up to its limit, but only its quota is safe from
 * the others: when the cache is full, the client over quota whose coldest block is oldest, for
 * its weight, gives one up. So quota == limit is a fixed share, and quota == 0 a common pool.
 */
struct client_plan {
    uint64_t quota_blocks;
    uint64_t limit_blocks;
    uint64_t ram_blocks;
    double weight;
    uint64_t latency_target_ns; /* 0: none */
    enum write_policy write_policy;
    enum eviction eviction;
    struct io_policy io_policy;

    /*
     * When set, only these bins (offset / BIN_BYTES, ascending) are cached. The engine loads and
     * drops whole bins in the background, and IO elsewhere goes around the cache.
     */
    bool by_bins;
    const uint64_t *bins;
    size_t bin_count;
};

bool plan_has_bin(const struct client_plan *plan, uint64_t bin);

/* Write-back LRU in a common pool. */
#define CLIENT_DEFAULT_PLAN                                                                        \
    ((struct client_plan){.limit_blocks = UINT64_MAX,                                              \
                          .weight = 1,                                                             \
                          .write_policy = WRITE_POLICY_WB,                                         \
                          .eviction = EVICTION_LRU})
