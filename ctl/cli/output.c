#include "cli/output.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "common/log.h"

void write_json(FILE *stream, const void *value)
{
    json_dumpf(value, stream, JSON_INDENT(2) | JSON_REAL_PRECISION(JSON_DIGITS));
    fputc('\n', stream);
}

void print_json(const json_t *value)
{
    write_json(stdout, value);
}

int report_failure(const struct arguments *arguments, const char *text)
{
    for (const char *line = text; *line;) {
        size_t length = strcspn(line, "\n");
        log_error("%s: %.*s", arguments->verb, (int)length, line);
        line += length + (line[length] != '\0');
    }
    return EXIT_FAILURE;
}

int report_misuse(const struct arguments *arguments, const char *format, ...)
{
    char text[1024];
    va_list values;
    va_start(values, format);
    vsnprintf(text, sizeof(text), format, values);
    va_end(values);
    log_error("%s", text);
    fprintf(stderr, "'nbdcachectl %s%s--help' says more.\n", arguments->verb ?: "",
            arguments->verb ? " " : "");
    return EXIT_USAGE;
}

const char *percent_text(uint64_t part, uint64_t whole, char text[8])
{
    snprintf(text, 8, "%.1f%%", 100.0 * (double)part / (double)max_u64(whole, 1));
    return whole ? text : "-";
}
