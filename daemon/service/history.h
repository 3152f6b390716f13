/* A client's plans since the daemon started, in fixed memory: the longer, the coarser. */
#pragma once

#include <jansson.h>

#include "engine/engine.h"

#define HISTORY_POINTS 256U

/* Starts zeroed. */
struct history {
    struct history_point {
        uint64_t uptime_ns, quota_bytes;
        enum write_policy write_policy;
    } points[HISTORY_POINTS];
    unsigned count, halvings;
    uint64_t epochs;
};

void history_add(struct history *history, struct history_point point);
json_t *describe_history(const struct history *history);
