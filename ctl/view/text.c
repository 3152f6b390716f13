#include "view/text.h"

#include <stdarg.h>
#include <unistd.h>

#include "common/log.h"

#define HANG 2

__attribute__((format(printf, 4, 0))) static void wrap(FILE *stream, const char *lead, int hang,
                                                       const char *format, va_list values)
{
    char text[4096];
    vsnprintf(text, sizeof(text), format, values);
    mask_controls(text);
    for (const char *line = text; *line; line += *line == ' ') {
        int margin = (int)strlen(lead) + (line == text ? 0 : hang);
        size_t room = (size_t)(TEXT_COLUMNS - margin), length = strlen(line);
        const char *space = length > room ? memrchr(line, ' ', room + 1) : NULL;
        length = space && space > line ? (size_t)(space - line) : min_u64(length, room);
        /* A long word is not cut within a character of UTF-8. */
        while (length > 1 && (line[length] & 0xc0) == 0x80)
            length--;
        fprintf(stream, "%*s%.*s\n", margin, line == text ? lead : "", (int)length, line);
        line += length;
    }
}

void print_wrapped(FILE *stream, int indent, const char *format, ...)
{
    char lead[TEXT_COLUMNS];
    va_list values;
    snprintf(lead, sizeof(lead), "%*s", indent, "");
    va_start(values, format);
    wrap(stream, lead, HANG, format, values);
    va_end(values);
}

void print_labelled(FILE *stream, const char *label, const char *format, ...)
{
    char lead[TEXT_COLUMNS];
    va_list values;
    snprintf(lead, sizeof(lead), "%*s: ", LABEL_COLUMNS, label);
    va_start(values, format);
    wrap(stream, lead, 0, format, values);
    va_end(values);
}

const char *write_mode_text(const json_t *client)
{
    if (json_says(client, "write_policy", "wb"))
        return "write-back";
    if (json_says(client, "write_policy", "wt"))
        return "write-through";
    return json_says(client, "write_policy", "ro") ? "write-around" : "uncached";
}

bool is_screen(FILE *stream)
{
    return isatty(fileno(stream)) && strcmp(getenv("TERM") ?: "dumb", "dumb") != 0;
}

bool wants_colour(FILE *stream)
{
    return is_screen(stream) && !(getenv("NO_COLOR") ?: "")[0];
}

struct short_text size_at(const json_t *object, const char *key)
{
    return size_text(json_count_at(object, key));
}

struct short_text seconds_text(double seconds)
{
    return duration_text(seconds > 0 && seconds < 1e10 ? (uint64_t)(seconds * NS_PER_S) : 0);
}

char *dirty_clause(const json_t *cache)
{
    return json_count_at(cache, "dirty_bytes")
               ? must_format("%s is dirty (not yet on the disks)",
                             size_at(cache, "dirty_bytes").text)
               : must_strdup("no data is waiting to be written back");
}

struct short_text epoch_text(const json_t *status)
{
    double seconds = json_real_at(status, "epoch_seconds");
    struct short_text period = {"second"};
    if (seconds != 1)
        snprintf(period.text, sizeof(period.text), "%g seconds", seconds);
    return period;
}
