/*
 * What all parts of the engine share. Sizes are in blocks unless the name says otherwise.
 *
 * Each member is written only by the file that its comment names. A part that is held by a pointer
 * has its struct in its own module, so nobody else can reach into it.
 */
#pragma once

#include "common/log.h"
#include "engine/engine.h"
#include "engine/eviction/eviction.h"

/* The counters count blocks of this size, whatever the cache's is. */
#define COUNTED_BLOCK_BYTES 4096U

struct engine {
    /* engine.c */
    struct engine_params params;
    const struct wakeups *wakeups;
    struct loop *loop;
    struct store *store;
    struct store_info *info;
    uint32_t block_bytes;
    sector_mask whole_block;
    bool closing; /* completions are ignored from then on */

    /* client/life.c and client/plan.c */
    struct client *by_id[CLIENTS_MAX];
    struct list clients;
    unsigned served;   /* clients that are attached, or were and may be again at any moment */
    uint64_t promised; /* the sum of the quotas */

    /* Totals over all clients. */
    uint64_t data_write_bytes; /* op/io.c */
    uint64_t ram_blocks;       /* ram/ram.c */
    uint64_t reserved_dirty;   /* space/reserve.c */
    uint64_t written_back;     /* background/cleaner.c: in the batches that are running */
    unsigned purges;           /* background/purge.c */
    uint64_t purged_slots;     /* background/purge.c */

    uint32_t pair_cursors[CACHE_DEVICES_MAX]; /* space/pair_room.c: a place on each device */
    /* hooks.c, journal.c: dirty blocks with no good copy, at the running commit and the last. */
    uint64_t exposed_at_seal, exposed_at_commit;

    struct cache_map map;
    struct eviction_clock clock;
    struct log_limit log_limit;
    struct device_queues *queues;
    struct snapshot *snapshot;
    struct read_buffer *read_buffer;
    struct budget *budget;
    struct placement *placement;
    struct device_change *change;
    struct device_resize *resize;
    struct trimmer *trimmer;
    struct saved_index *saved_index;
};

/* Counts a failed request or a wrong checksum. At the limit, that device takes no new data. */
void engine_count_error(struct engine *engine, unsigned member);
