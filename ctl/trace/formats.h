/* The trace formats: each turns the cells of one row into a request. */
#pragma once

#include "common/util.h"

#define CELLS_MAX 64U
#define NO_CELL CELLS_MAX
#define NS_PER_TICK 100U
#define VOLUME_NAME_MAX 64U

struct cells {
    const char *cell[CELLS_MAX];
    size_t count;
};

enum column {
    COLUMN_TIME,
    COLUMN_TYPE,
    COLUMN_OFFSET,
    COLUMN_SIZE,
    COLUMN_VOLUME,
    COLUMN_HOST,
    COLUMN_OTHER,
    COLUMNS
};

/* What a 1 stands for in each column. A unit that is not known is 0. */
struct units {
    uint64_t offset, size; /* in bytes */
    uint64_t time_ns;
};

struct header {
    const char *separators;
    size_t cell[COLUMNS]; /* or NO_CELL */
    uint64_t other_cells; /* a bit for each that is known to be of no use */
    struct units units;
    bool one_is_write, one_is_read;
};

struct row {
    uint64_t time_ns; /* may wrap; only differences count */
    uint64_t offset, length;
    bool is_write, is_fua;
    bool has_fraction; /* in its time */
    bool has_flush;    /* before the read or write, or alone if the length is 0 */
    char volume[VOLUME_NAME_MAX + 1];

    /* Kept from row to row. */
    struct units units; /* a time_ns of 0 stands for the format's own */
    const struct header *header;
    bool allows_extra_cells;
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
    size_t cell[COLUMN_VOLUME + 1]; /* unless it is by spaces or by its header */
    struct units units;
    bool by_header;
};

/* Ends with one that has no name. Variants of a format share its name. */
extern const struct trace_format trace_formats[];

/* Cuts the line up in place. */
void cells_split(char *line, bool by_spaces, struct cells *cells);
void cells_split_at(char *line, const char *separators, struct cells *cells);
/* The words have a space between them, and their case does not matter. */
bool is_among(const char *cell, const char *words);
/* These cells name the columns, and not in the format's order. */
bool header_contradicts(const struct trace_format *format, const struct cells *cells);
enum row_kind row_parse(const struct trace_format *format, const struct cells *cells,
                        struct row *row);
