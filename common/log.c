#include "common/log.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <syslog.h>
#include <unistd.h>

#define LIMIT_WINDOW_NS (10 * NS_PER_S)
#define LIMIT_LINES 20

static enum log_level threshold = LOG_LEVEL_INFO;

void log_set_level(enum log_level level)
{
    threshold = level;
}

void mask_controls(char *text)
{
    for (char *c = text; *c; c++)
        if ((unsigned char)*c < ' ' || *c == '\x7f')
            *c = '?';
}

/* The variable is inherited, so it counts only if it names our own standard error. */
static bool goes_to_journal(void)
{
    const char *stream = getenv("JOURNAL_STREAM");
    struct stat status;
    char own[48];
    if (!stream || fstat(STDERR_FILENO, &status) < 0)
        return false;
    snprintf(own, sizeof(own), "%llu:%llu", (unsigned long long)status.st_dev,
             (unsigned long long)status.st_ino);
    return strcmp(stream, own) == 0;
}

void log_line(enum log_level level, const char *format, ...)
{
    static const char *const labels[] = {"", "error: ", "warning: ", ""};
    static const int priorities[] = {LOG_EMERG, LOG_ERR, LOG_WARNING, LOG_INFO};
    if (level > threshold)
        return;

    char text[4096];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    mask_controls(text);
    if (goes_to_journal())
        fprintf(stderr, "<%d>%s\n", priorities[level], text);
    else
        fprintf(stderr, "%s: %s%s\n", program_invocation_short_name, labels[level], text);
}

bool log_limit_allows(struct log_limit *limit, uint64_t now_ns)
{
    if (now_ns - limit->window_start_ns >= LIMIT_WINDOW_NS)
        *limit = (struct log_limit){.window_start_ns = now_ns};
    if (limit->lines > LIMIT_LINES)
        return false;
    if (limit->lines++ < LIMIT_LINES)
        return true;
    log_warning("more lines like the last are left out, for up to %u s",
                (unsigned)(LIMIT_WINDOW_NS / NS_PER_S));
    return false;
}
