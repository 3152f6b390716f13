#include "trace/trace.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "cli/output.h"
#include "common/bounds.h"
#include "common/choices.h"
#include "common/log.h"

#define FIRST_LINES 200U

const char *const trace_kind_names[TRACE_KINDS] = {"read", "write", "flush"};

static const char *shown_path(const struct trace *trace)
{
    return strcmp(trace->path, "-") == 0 ? "standard input" : trace->path;
}

static bool is_called(const struct trace_format *format, const char *name)
{
    return strcasecmp(format->name, name) == 0 ||
           (strcasecmp(name, "umass") == 0 && strcmp(format->name, "spc") == 0);
}

bool trace_check_options(const struct arguments *arguments)
{
    const char *name = arguments->options[OPTION_FORMAT];
    struct choices choices;
    choices_begin(&choices, name ?: "");
    for (const struct trace_format *format = trace_formats; format->name; format++) {
        if (!name || is_called(format, name))
            return true;
        if (format == trace_formats || strcmp(format->name, format[-1].name) != 0)
            choices_add(&choices, format->name);
    }
    report_misuse(arguments, "\"%.40s\" is not a trace format; %s", name, choices_hint(&choices));
    return false;
}

static enum row_kind parse_line(const struct trace_format *format, const char *line,
                                struct row *row)
{
    char copy[LINE_BYTES_MAX + 1];
    struct cells cells;
    memcpy(copy, line, strlen(line) + 1);
    cells_split(copy, format->by_spaces, &cells);
    return row_parse(format, &cells, row);
}

static size_t requests_as(const struct trace *trace, const struct trace_format *format)
{
    struct row row = {0};
    size_t count = 0;
    for (size_t i = 0; i < trace->first_line_count; i++)
        count += parse_line(format, trace->first_lines[i], &row) == ROW_REQUEST;
    return count;
}

static int reject_all_formats(const struct trace *trace, struct error *error)
{
    const char *path = shown_path(trace);
    for (size_t i = 0; i < trace->first_line_count; i++)
        if (strstr(trace->first_lines[i], "E+"))
            return error_set(error, -EINVAL,
                             "%s:%zu: a number has lost digits, most likely in a spreadsheet; use "
                             "the original trace",
                             path, i + 1);
    if (trace->first_line_count == 0)
        return error_set(error, -EINVAL, "%s is empty", path);
    return error_set(error, -EINVAL,
                     "%s:1: no row is in a known format, with plain digits for numbers; 'man "
                     "nbdcachectl' lists the formats, and --format shows what is wrong with a row",
                     path);
}

/* The one that makes sense of the most of the first lines. */
static int choose_format(struct trace *trace, const char *name, struct error *error)
{
    const struct trace_format *rival = NULL;
    size_t most = 0;
    for (const struct trace_format *format = trace_formats; format->name; format++) {
        if (name && !is_called(format, name))
            continue;
        size_t count = requests_as(trace, format);
        if (count > most || !trace->format) {
            trace->format = format;
            rival = NULL;
            most = count;
        } else if (count == most) {
            rival = format;
        }
    }
    if (name || (most > 0 && !rival))
        return 0;
    if (most > 0)
        return error_set(error, -EINVAL,
                         "%s could be in the %s or the %s format; say which with --format",
                         shown_path(trace), trace->format->name, rival->name);
    return reject_all_formats(trace, error);
}

int trace_open(struct trace *trace, const char *path, const struct arguments *arguments,
               struct error *error)
{
    char line[LINE_BYTES_MAX + 1];
    int result = 1;
    *trace = (struct trace){.path = path,
                            .input = input_open(path, error),
                            .skips_bad_rows = arguments->options[OPTION_SKIP_BAD_ROWS],
                            .first_lines = must_calloc(FIRST_LINES, sizeof(char *))};
    if (!trace->input)
        return -EIO;
    while (trace->first_line_count < FIRST_LINES &&
           (result = input_line(trace->input, line, error)) > 0)
        trace->first_lines[trace->first_line_count++] = must_strdup(line);
    return result < 0 ? result : choose_format(trace, arguments->options[OPTION_FORMAT], error);
}

void trace_close(struct trace *trace)
{
    if (trace->input)
        input_close(trace->input);
    for (size_t i = 0; i < trace->first_line_count; i++)
        free(trace->first_lines[i]);
    free(trace->first_lines);
    free(trace->volumes);
}

/* A title, a header or a comment has words where a row, even a bad one, has separated numbers. */
static bool is_remark(const struct trace *trace, const char *line)
{
    const char *start = line + strspn(line, " 	\"");
    size_t numbers = 0, bare_numbers = 0;
    for (const char *c = start; *c; c++) {
        if (!isdigit((unsigned char)*c))
            continue;
        numbers += c == start || strchr(",;	\"", c[-1]);
        bare_numbers += c == start || strchr(",;	\" ", c[-1]);
    }
    if (isdigit((unsigned char)*start) || *start == '-')
        numbers = bare_numbers;
    bool is_early = trace->requests + trace->skipped_rows == 0;
    return strncmp(start, "# ", 2) == 0 || ((is_early || *start == '#') && numbers < 3);
}

static bool is_wrong_header(const struct trace *trace, const char *line)
{
    char copy[LINE_BYTES_MAX + 1];
    struct cells cells;
    memcpy(copy, line, strlen(line) + 1);
    cells_split(copy, false, &cells);
    return header_contradicts(trace->format, &cells);
}

static int find_volume(struct trace *trace, size_t *volume, struct error *error)
{
    for (*volume = 0; *volume < trace->volume_count; ++*volume)
        if (strcasecmp(trace->volumes[*volume], trace->row.volume) == 0)
            return 1;
    if (trace->volume_count == CLIENTS_MAX)
        return error_set(error, -EINVAL,
                         "%s:%" PRIu64 ": there are more than %u volumes; is the format right?",
                         shown_path(trace), trace->line_number, CLIENTS_MAX);
    trace->volumes = must_realloc(trace->volumes, ++trace->volume_count, sizeof(*trace->volumes));
    memcpy(trace->volumes[*volume], trace->row.volume, sizeof(trace->row.volume));
    return 1;
}

static int take_request(struct trace *trace, struct trace_request *request, struct error *error)
{
    const struct row *row = &trace->row;
    if (trace->requests++ == 0)
        trace->first_time_ns = row->time_ns;
    uint64_t time_ns = row->time_ns - trace->first_time_ns;
    if (time_ns > trace->last_time_ns && time_ns <= INT64_MAX / 2)
        trace->last_time_ns = time_ns;
    *request = (struct trace_request){.time_ns = trace->last_time_ns,
                                      .is_flush = row->has_flush && !trace->is_amid_row};
    trace->is_amid_row = request->is_flush && row->length;
    if (!request->is_flush) {
        request->offset = row->offset;
        request->length = (uint32_t)row->length;
        request->is_write = row->is_write;
        request->is_fua = row->is_fua;
    }
    return find_volume(trace, &request->volume, error);
}

static int finish(const struct trace *trace, struct error *error)
{
    if (trace->skipped_rows)
        log_warning("%s: skipped %" PRIu64 " bad rows", shown_path(trace), trace->skipped_rows);
    return trace->requests ? 0
                           : error_set(error, -EINVAL, "%s has no requests in the %s format",
                                       shown_path(trace), trace->format->name);
}

int trace_next(struct trace *trace, struct trace_request *request, struct error *error)
{
    if (trace->is_amid_row)
        return take_request(trace, request, error);
    for (;;) {
        char buffer[LINE_BYTES_MAX + 1];
        bool is_early = trace->line_number < trace->first_line_count;
        int result = is_early ? 1 : input_line(trace->input, buffer, error);
        if (result <= 0)
            return result < 0 ? result : finish(trace, error);
        const char *line = is_early ? trace->first_lines[trace->line_number] : buffer;
        trace->line_number++;
        enum row_kind kind = parse_line(trace->format, line, &trace->row);
        if (kind == ROW_REQUEST)
            return take_request(trace, request, error);
        if (kind == ROW_BAD && trace->requests == 0 && is_wrong_header(trace, line))
            return error_set(error, -EINVAL,
                             "%s:%" PRIu64
                             ": the header has other columns than the %s format, whose offset "
                             "is in column %zu and size in column %zu; reorder them",
                             shown_path(trace), trace->line_number, trace->format->name,
                             trace->format->offset_cell + 1, trace->format->size_cell + 1);
        if (kind == ROW_OTHER || is_remark(trace, line))
            continue;
        if (!trace->skips_bad_rows)
            return error_set(
                error, -EINVAL, "%s:%" PRIu64 ": %s (read as %s); mend it, or use --skip-bad-rows",
                shown_path(trace), trace->line_number, trace->row.fault, trace->format->name);
        trace->skipped_rows++;
    }
}

char *trace_client_name(const struct trace *trace, size_t volume, bool with_volume)
{
    const char *slash = strrchr(trace->path, '/');
    char *stem = must_strdup(strcmp(trace->path, "-") == 0 ? "stdin"
                             : slash                       ? slash + 1
                                                           : trace->path);
    for (char *dot; (dot = strrchr(stem, '.')) && dot > stem;) {
        bool is_compression = strcmp(dot, ".gz") == 0 || strcmp(dot, ".zst") == 0;
        *dot = '\0';
        if (!is_compression)
            break;
    }
    char *name = must_format("%s%s%s", stem, with_volume ? "-" : "",
                             with_volume ? trace->volumes[volume] : "");
    mask_controls(name);
    free(stem);
    return name;
}
