/*
 * Measures reuse distances: how many distinct blocks were touched since a block's last touch.
 *
 * Each touch appends an entry to an array, and marks the block's previous entry as dead. The
 * distance is the number of live entries after that one, which a Fenwick tree counts in logarithmic
 * time. A full array is compacted.
 *
 * The distances are exact until the bound on entries is reached. From then on, only the blocks
 * whose hash is under a threshold are followed, and distances and counts are divided by the rate of
 * that sample (SHARDS; Waldspurger and others, 2015). The threshold falls by an eighth whenever the
 * bound is reached, until the sample reaches back to the horizon. After that the oldest entries are
 * dropped instead.
 */
#pragma once

#include "common/util.h"

/* Cold read and write; read after read and after write; write after read and after write. */
enum access_class {
    ACCESS_CR,
    ACCESS_CW,
    ACCESS_RAR,
    ACCESS_RAW,
    ACCESS_WAR,
    ACCESS_WAW,
    ACCESS_CLASSES,
};

struct reuse_entry {
    uint64_t block : 54;
    uint64_t uses : 8; /* for the caller's use, as `mark` is */
    uint64_t was_write : 1;
    uint64_t is_live : 1;
    uint64_t mark;
};

struct reuse {
    size_t most_entries; /* 0: no bound */
    uint64_t horizon;    /* blocks farther back than this may be forgotten; 0: never */
    uint64_t threshold;
    double rate;
    struct reuse_entry *entries; /* by the time of their last touch, with gaps */
    uint32_t *live_counts;       /* a Fenwick tree over them */
    size_t count, live, room;
    void *places;
};

struct access {
    enum access_class kind;
    uint64_t distance;
    double weight; /* how many accesses it stands for */
    struct reuse_entry *entry;
};

void reuse_init(struct reuse *reuse, size_t most_entries);
void reuse_copy(struct reuse *copy, const struct reuse *reuse);
void reuse_destroy(struct reuse *reuse);
/* False if the block is not among those followed. */
bool reuse_touch(struct reuse *reuse, uint64_t block, bool is_write, struct access *access);
