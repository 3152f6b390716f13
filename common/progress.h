/*
 * Shows how far a long job is, with its rate and the time left, on standard error. A short job
 * shows nothing.
 */
#pragma once

#include "common/util.h"

struct progress {
    const char *what;
    uint64_t started_ns, shown_ns;
    bool on_terminal, was_shown;
};

struct progress progress_begin(const char *what);
/* Always as lines of the log, for a program that logs other things meanwhile. */
struct progress progress_begin_logged(const char *what);
/* The total may be 0 if it is not known. */
void progress_show(struct progress *progress, uint64_t done_bytes, uint64_t total_bytes);
void progress_end(struct progress *progress);
