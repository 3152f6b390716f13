#include "view/text.h"

#include <stdarg.h>
#include <unistd.h>

#include "common/log.h"

#define HANG 2

void print_wrapped(FILE *stream, int indent, const char *format, ...)
{
    char text[4096];
    va_list values;
    va_start(values, format);
    vsnprintf(text, sizeof(text), format, values);
    va_end(values);
    mask_controls(text);
    for (const char *line = text; *line; line += *line == ' ') {
        int margin = indent + (line == text ? 0 : HANG);
        size_t room = (size_t)(TEXT_COLUMNS - margin), length = strlen(line);
        const char *space = length > room ? memrchr(line, ' ', room + 1) : NULL;
        length = space && space > line ? (size_t)(space - line) : min_u64(length, room);
        /* A long word is not cut within a character of UTF-8. */
        while (length > 1 && (line[length] & 0xc0) == 0x80)
            length--;
        fprintf(stream, "%*s%.*s\n", margin, "", (int)length, line);
        line += length;
    }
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
