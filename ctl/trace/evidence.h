/* Tells the units of a trace from the numbers in its first rows, and says what it concludes. */
#pragma once

#include "trace/formats.h"

/* Starts zeroed but for has_header. Each count is of reads and writes. */
struct evidence {
    bool has_header;
    size_t rows;
    size_t aligned_offsets, aligned_sizes; /* multiples of 512 */
    size_t tiny_sizes, page_sizes;         /* below 512, and from 4096 up */
    size_t continuations;                  /* the offset is the last one plus its size */
    size_t fractional_times;
    uint64_t first_time, last_end;
};

/* Parse with these, so that each row has its numbers as they were written. */
#define UNITS_AS_WRITTEN ((struct units){.offset = 1, .size = 1, .time_ns = 1})

void evidence_add(struct evidence *evidence, const struct row *row);
/* Completes the units that the user and the header have left at 0. */
void evidence_settle(const struct evidence *evidence, const struct trace_format *format,
                     const char *path, struct units *units);
