/*
 * Reads a trace with each volume's requests put off until they are a least time apart. Volumes fall
 * behind by different amounts, so the requests that are late wait in memory for their turn.
 */
#pragma once

#include "common/bounds.h"
#include "common/list.h"
#include "trace/trace.h"

struct spacing {
    uint64_t least_ns;
    struct {
        struct list waiting;
        uint64_t free_ns; /* the earliest time for its next request */
    } volumes[CLIENTS_MAX];
    size_t volume_count;
    bool has_read_all;
};

void spacing_destroy(struct spacing *spacing);
/* As trace_next. The spacing starts as zeroes but for least_ns. */
int spacing_next(struct spacing *spacing, struct trace *trace, struct trace_request *request,
                 struct error *error);
