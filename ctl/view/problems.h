/* Puts what is wrong in a status into words. */
#pragma once

#include "common/json.h"

/* Gives "healthy", a "summary", and "problems" with a sentence for each. */
json_t *health_of(const json_t *status);
json_t *health_without_daemon(const char *reason);
/* Prints a paragraph for each problem, and nothing if all is well. */
void print_problems(FILE *stream, const json_t *status);
void print_ranges(FILE *stream, const char *label, const json_t *ranges);
