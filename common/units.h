/* Sizes and times as people write and read them. K, M, G and T are powers of 1024. */
#pragma once

#include "common/util.h"

/* "4096", "10G", "10 GiB", "1.5t". */
bool parse_size(const char *text, uint64_t *bytes);
/* "500ms", "60s", "5 min", "2h"; a bare number is in seconds. */
bool parse_duration(const char *text, uint64_t *nanoseconds);
/* "50%", as 0.5. */
bool parse_percent(const char *text, double *share);
/* A plain decimal number. */
bool parse_number(const char *text, double *number);

struct short_text {
    char text[24];
};

struct short_text size_text(uint64_t bytes);
struct short_text duration_text(uint64_t nanoseconds);
