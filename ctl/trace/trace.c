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
#include "trace/evidence.h"
#include "trace/header.h"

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

static uint64_t range_unit_called(const char *word, size_t length)
{
    return length == strlen("bytes") && strncasecmp(word, "bytes", length) == 0       ? 1
           : length == strlen("sectors") && strncasecmp(word, "sectors", length) == 0 ? SECTOR_BYTES
                                                                                      : 0;
}

static struct units units_given(const struct arguments *arguments)
{
    const char *offset = arguments->options[OPTION_UNITS] ?: "", *comma = strchr(offset, ','),
               *size = comma ? comma + 1 : offset;
    return (struct units){range_unit_called(offset, strcspn(offset, ",")),
                          range_unit_called(size, strlen(size)),
                          time_unit_called(arguments->options[OPTION_TIME_UNIT] ?: "")};
}

bool trace_check_options(const struct arguments *arguments)
{
    struct units units = units_given(arguments);
    if (arguments->options[OPTION_UNITS] && !(units.offset && units.size)) {
        report_misuse(arguments, "--units needs bytes or sectors, or one for the offsets and one "
                                 "for the sizes, as in sectors,bytes");
        return false;
    }
    if (arguments->options[OPTION_TIME_UNIT] && !units.time_ns) {
        report_misuse(arguments, "--time-unit needs s, ms, us, ns or 100ns");
        return false;
    }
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
    if (format->by_header)
        cells_split_at(copy, row->header->separators, &cells);
    else
        cells_split(copy, format->by_spaces, &cells);
    return row_parse(format, &cells, row);
}

/* Counts the requests among the first lines, and notes their numbers if there is `evidence`. */
static size_t requests_as(const struct trace *trace, const struct trace_format *format,
                          struct evidence *evidence)
{
    struct row row = trace->row;
    size_t count = 0;
    row.units = UNITS_AS_WRITTEN;
    for (size_t i = 0; i < trace->first_line_count; i++) {
        if (parse_line(format, trace->first_lines[i], &row) != ROW_REQUEST)
            continue;
        count++;
        if (evidence)
            evidence_add(evidence, &row);
    }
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

/* Takes the fixed format that makes sense of the most of the first lines, and says of how many. */
static size_t choose_fixed_format(struct trace *trace, const char *name,
                                  const struct trace_format **rival)
{
    size_t most = 0;
    trace->format = *rival = NULL;
    for (const struct trace_format *format = trace_formats; format->name; format++) {
        if (format->by_header || (name && !is_called(format, name)))
            continue;
        size_t count = requests_as(trace, format, NULL);
        if (count > most || !trace->format) {
            trace->format = format;
            *rival = NULL;
            most = count;
        } else if (count == most && !is_called(trace->format, format->name)) {
            *rival = format;
        }
    }
    return most;
}

/* A title may mention offsets and sizes too, so a line that also names the type goes first. */
static void find_header(struct trace *trace)
{
    trace->row.header = &trace->header;
    for (size_t i = 0; i < trace->first_line_count; i++) {
        struct header header;
        if (!header_read(trace->first_lines[i], &header))
            continue;
        trace->header = header;
        trace->header_line = i + 1;
        if (header.cell[COLUMN_TYPE] != NO_CELL)
            return;
    }
}

static const struct trace_format *format_by_header(void)
{
    const struct trace_format *format = trace_formats;
    while (!format->by_header)
        format++;
    return format;
}

static int choose_header(struct trace *trace, struct error *error)
{
    trace->format = format_by_header();
    if (!trace->header_line || trace->header.cell[COLUMN_TYPE] == NO_CELL)
        return error_set(error, -EINVAL,
                         "%s has no header that names the columns type, offset and size",
                         shown_path(trace));
    if (trace->header.cell[COLUMN_TIME] == NO_CELL)
        log_warning("%s: No column is called time, so the requests are taken to be 1 ms apart.",
                    shown_path(trace));
    return 0;
}

/* Prose or a comment counts as a header only if the rows make sense by it. */
static bool header_overrules(const struct trace *trace)
{
    if (trace->format->by_spaces || header_fits(&trace->header, trace->format))
        return false;
    bool may_be_prose =
        trace->header.separators[0] == ' ' || trace->first_lines[trace->header_line - 1][0] == '#';
    return !may_be_prose || requests_as(trace, format_by_header(), NULL) > 0;
}

static int choose_format(struct trace *trace, const char *name, struct error *error)
{
    const struct trace_format *rival;
    if (name && is_called(format_by_header(), name))
        return choose_header(trace, error);
    size_t most = choose_fixed_format(trace, name, &rival);
    if (trace->header_line && most > 0 && rival &&
        header_fits(&trace->header, rival) != header_fits(&trace->header, trace->format)) {
        trace->format = header_fits(&trace->header, rival) ? rival : trace->format;
        rival = NULL;
    }
    if (!name && trace->header_line && (most == 0 || header_overrules(trace)))
        return choose_header(trace, error);
    if (most == 0) {
        trace->row.allows_extra_cells = true;
        most = choose_fixed_format(trace, name, &rival);
        if (most > 0 && !rival)
            log_info(
                "%s: The rows are read in the %s format, and what follows column %zu is ignored.",
                shown_path(trace), trace->format->name, trace->format->most_cells);
    }
    if (name || (most > 0 && !rival))
        return 0;
    if (most > 0)
        return error_set(error, -EINVAL,
                         "%s could be in the %s or the %s format; say which with --format",
                         shown_path(trace), trace->format->name, rival->name);
    return reject_all_formats(trace, error);
}

/* The command line goes before the header, and that before what the numbers suggest. */
static void choose_units(struct trace *trace, const struct arguments *arguments)
{
    struct units units = units_given(arguments);
    struct evidence evidence = {.has_header = trace->header_line > 0};
    const struct trace_format *format = trace->format;
    if (trace->header_line && (format->by_header || header_fits(&trace->header, format))) {
        units.offset = units.offset ?: trace->header.units.offset;
        units.size = units.size ?: trace->header.units.size;
        units.time_ns = units.time_ns ?: trace->header.units.time_ns;
    }
    if (format->by_header && trace->header.cell[COLUMN_TIME] == NO_CELL)
        units.time_ns = NS_PER_MS;
    requests_as(trace, format, &evidence);
    evidence_settle(&evidence, format, shown_path(trace), &units);
    trace->row.units = units;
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
    if (result < 0)
        return result;
    find_header(trace);
    result = choose_format(trace, arguments->options[OPTION_FORMAT], error);
    if (result == 0)
        choose_units(trace, arguments);
    return result;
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
    bool may_be_short_row =
        trace->format->by_header && trace->line_number > trace->header_line && *start != '#';
    return strncmp(start, "# ", 2) == 0 ||
           ((is_early || *start == '#') && numbers < (may_be_short_row ? 1 : 3));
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
    trace->requests++;
    *request = (struct trace_request){
        .time_ns = trace_clock_advance(&trace->clock, row->time_ns, trace->line_number),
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
    trace_clock_warn(&trace->clock, shown_path(trace));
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
            return error_set(
                error, -EINVAL,
                "%s:%" PRIu64 ": the header has other columns than the %s format, whose offset "
                "is in column %zu and size in column %zu; reorder them, or name a type, an offset "
                "and a size and leave out --format",
                shown_path(trace), trace->line_number, trace->format->name,
                trace->format->cell[COLUMN_OFFSET] + 1, trace->format->cell[COLUMN_SIZE] + 1);
        if (kind == ROW_OTHER || trace->line_number == trace->header_line || is_remark(trace, line))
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
