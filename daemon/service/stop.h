/*
 * Decides when a stop is over. A stop that drains may take any time, as long as it makes progress.
 * If it stalls, or a second signal comes, it turns into a stop that keeps dirty data in the cache,
 * and that one has a deadline.
 */
#pragma once

#include "common/error.h"
#include "common/progress.h"
#include "device/real_loop.h"

struct service;

/* A drain makes progress as long as one of these moves. */
struct stop_mark {
    uint64_t dirty_bytes, written_bytes;
    unsigned open_disks;
};

struct stop {
    uint64_t deadline_ns; /* 0 unless dirty data is to be kept */
    struct progress progress;
    uint64_t most_dirty_bytes, next_check_ns;
    struct stop_mark mark;
    uint64_t marked_ns;
    struct error stall;      /* empty unless the drain was given up */
    struct task last_resort; /* ends the process if the cache device hangs too */
};

void stop_init(struct stop *stop);
void stop_begin(struct service *service, bool keep_dirty);
void stop_advance(struct service *service, uint64_t now_ns);
/* Call it once the cache is closed. */
void stop_finish(struct stop *stop);
