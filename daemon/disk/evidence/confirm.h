/*
 * Compares a client's clean blocks with its disk, where the disk's times cannot vouch for them.
 * A guest waits meanwhile, so it ends after a few seconds, and what it has not seen is dropped.
 */
#pragma once

#include "engine/engine.h"

#define CONFIRM_READS 4U

struct confirmation {
    struct clean_block *blocks; /* the caller's to free */
    size_t count;
    bool has_found_change;

    void (*done)(struct confirmation *confirmation);
    struct device *disk;
    uint32_t block_bytes;
    uint64_t deadline_ns;
    size_t next, firsts[CONFIRM_READS];
    unsigned in_flight;
    struct io ios[CONFIRM_READS];
};

/* Set `done` first. False if there is nothing to read; then `done` is not called. */
bool confirmation_begin(struct confirmation *confirmation, const struct client *client,
                        struct device *disk, uint32_t block_bytes);
