/*
 * A client's plans since the daemon started. The memory is fixed: when it is full, every second
 * point is dropped, and new points are taken half as often.
 */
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
