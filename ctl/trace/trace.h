/*
 * Reads the requests of a trace one at a time, in bounded memory. Unless --format names the format,
 * it takes the one that makes sense of most of the first lines. Times start at 0 and never go back.
 */
#pragma once

#include "cli/arguments.h"
#include "common/error.h"
#include "trace/clock.h"
#include "trace/formats.h"
#include "trace/input.h"

struct trace_request {
    uint64_t time_ns; /* from the first, and never less than the one before */
    uint64_t offset;
    uint32_t length;
    bool is_write;
    bool is_fua;   /* a write that must be durable when it is answered */
    bool is_flush; /* its offset and length are 0 */
    size_t volume;
};

enum trace_kind {
    TRACE_READ,
    TRACE_WRITE,
    TRACE_FLUSH,
    TRACE_KINDS
};

/* "read", "write" and "flush", as the JSON has them. */
extern const char *const trace_kind_names[TRACE_KINDS];

static inline enum trace_kind trace_kind_of(const struct trace_request *request)
{
    return request->is_flush ? TRACE_FLUSH : request->is_write ? TRACE_WRITE : TRACE_READ;
}

struct trace {
    const char *path;
    struct input *input;
    const struct trace_format *format;
    bool skips_bad_rows;
    char (*volumes)[VOLUME_NAME_MAX + 1]; /* in the order seen */
    size_t volume_count;
    uint64_t requests, skipped_rows, line_number;

    char **first_lines; /* read to tell the format, and not yet handed on */
    size_t first_line_count;
    struct header header;
    size_t header_line; /* from 1, or 0 if no line names the columns */
    struct row row;
    bool is_amid_row; /* its flush has been handed on, and its read or write is next */
    struct trace_clock clock;
};

/* False, after saying so, if --format, --units or --time-unit is wrong. */
bool trace_check_options(const struct arguments *arguments);
/* Call trace_close whatever this gives. */
int trace_open(struct trace *trace, const char *path, const struct arguments *arguments,
               struct error *error);
void trace_close(struct trace *trace);
/* 1 with a request, 0 at the end, or a negative errno. */
int trace_next(struct trace *trace, struct trace_request *request, struct error *error);
/* The file's name without its extensions, and with the volume's if asked. The caller frees it. */
char *trace_client_name(const struct trace *trace, size_t volume, bool with_volume);
