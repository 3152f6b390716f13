/* Puts what is wrong in a status into words. */
#pragma once

#include "common/json.h"

/* Prints a paragraph for each problem, and nothing if all is well. */
void print_problems(FILE *stream, const json_t *status);
void print_ranges(FILE *stream, const char *label, const json_t *ranges);
