/* Writes one line to standard error for each event. Any thread may call it. */
#pragma once

#include "common/util.h"

enum log_level {
    LOG_LEVEL_SILENT,
    LOG_LEVEL_ERROR,
    LOG_LEVEL_WARNING,
    LOG_LEVEL_INFO,
};

/* Call before any thread starts. The default is LOG_LEVEL_INFO. */
void log_set_level(enum log_level level);

/* Control characters become '?', so that a name or a path cannot forge a line. */
void mask_controls(char *text);

/* Masks control characters. */
void log_line(enum log_level level, const char *format, ...) PRINTF_LIKE(2);

#define log_error(...) log_line(LOG_LEVEL_ERROR, __VA_ARGS__)
#define log_warning(...) log_line(LOG_LEVEL_WARNING, __VA_ARGS__)
#define log_info(...) log_line(LOG_LEVEL_INFO, __VA_ARGS__)

/* Thins out one kind of line that could repeat without end. Starts zeroed. */
struct log_limit {
    uint64_t window_start_ns;
    unsigned lines;
};

bool log_limit_allows(struct log_limit *limit, uint64_t now_ns);
