/* Turns the timestamps of rows into times that start at 0 and never go back. */
#pragma once

#include "common/util.h"

/* Starts zeroed. */
struct trace_clock {
    uint64_t now_ns;
    uint64_t origin_ns, former_origin_ns; /* the timestamps that stand for the time 0 */
    bool has_started;
    uint64_t first_jump_line, first_late_line; /* 0 if there was none */
};

uint64_t trace_clock_advance(struct trace_clock *clock, uint64_t stamp_ns, uint64_t line);
/* Warns of the timestamps that could not be taken as they are. */
void trace_clock_warn(const struct trace_clock *clock, const char *path);
