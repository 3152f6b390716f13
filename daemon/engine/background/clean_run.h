/* Copies one run of neighbouring dirty blocks to the backing disk, in as few writes as it can. */
#pragma once

#include "engine/op/op.h"

struct clean_run {
    struct op op;
    /* Called when the writes are over. It must call clean_run_end. */
    void (*done)(struct clean_run *run);
    bool with_lost;   /* it tries to read lost blocks too */
    bool has_skipped; /* a block that was overwritten meanwhile is still dirty */
};

static inline bool clean_run_is_active(const struct clean_run *run)
{
    return run->op.piece.count > 0;
}

void clean_run_begin(struct clean_run *run, uint64_t first, uint64_t count, bool with_lost,
                     bool is_urgent);
/* Lists the slots whose data the disk now has, and hands their pins to the caller. */
unsigned clean_run_end(struct clean_run *run, slot_id *written);
