#include "common/log.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>

#define LIMIT_WINDOW_NS (10 * NS_PER_S)
#define LIMIT_LINES 20

static enum log_level threshold = LOG_LEVEL_INFO;

void log_set_level(enum log_level level)
{
    threshold = level;
}

void log_line(enum log_level level, const char *format, ...)
{
    static const char *const labels[] = {"", "error: ", "warning: ", ""};
    if (level > threshold)
        return;

    char text[4096];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    for (char *c = text; *c; c++)
        if ((unsigned char)*c < ' ' || *c == '\x7f')
            *c = '?';
    fprintf(stderr, "%s: %s%s\n", program_invocation_short_name, labels[level], text);
}

bool log_limit_allows(struct log_limit *limit, uint64_t now_ns)
{
    if (now_ns - limit->window_start_ns >= LIMIT_WINDOW_NS)
        *limit = (struct log_limit){.window_start_ns = now_ns};
    if (limit->lines == LIMIT_LINES)
        return false;
    limit->lines++;
    return true;
}
