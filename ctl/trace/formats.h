/* The trace formats: each turns the cells of one row into a request. */
#pragma once

#include "common/util.h"

#define CELLS_MAX 16U
#define VOLUME_NAME_MAX 64U

struct cells {
    const char *cell[CELLS_MAX];
    size_t count;
};

struct row {
    uint64_t time_ns; /* may wrap; only differences count */
    uint64_t offset, length;
    bool is_write, is_fua;
    bool has_flush; /* before the read or write, or alone if the length is 0 */
    char volume[VOLUME_NAME_MAX + 1];

    /* Kept from row to row. */
    char blkparse_action, blkparse_flush_action;
    char fault[160];
};

enum row_kind {
    ROW_REQUEST,
    ROW_OTHER, /* sound, but no read, write or flush */
    ROW_BAD,   /* `fault` says why */
};

struct trace_format {
    const char *name;
    size_t least_cells, most_cells;
    bool by_spaces; /* its cells may hold commas */
    enum row_kind (*parse)(const struct cells *cells, struct row *row);
    size_t offset_cell, size_cell; /* unless it is by spaces */
};

/* Ends with one that has no name. Variants of a format share its name. */
extern const struct trace_format trace_formats[];

/* Cuts the line up in place. */
void cells_split(char *line, bool by_spaces, struct cells *cells);
/* These cells name the columns, and not in the format's order. */
bool header_contradicts(const struct trace_format *format, const struct cells *cells);
enum row_kind row_parse(const struct trace_format *format, const struct cells *cells,
                        struct row *row);
