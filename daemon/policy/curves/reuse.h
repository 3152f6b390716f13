/*
 * Reuse distances: how many distinct blocks were touched since a block's last touch. With a bound
 * on memory it follows the blocks whose hash is under a threshold, and scales what it finds
 * (SHARDS; Waldspurger and others, 2015). It is exact until the bound is reached.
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
    uint64_t uses : 8; /* the owner's, like the next field */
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
