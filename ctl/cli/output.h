/* How verbs answer: results go to standard output, and errors to standard error. */
#pragma once

#include "cli/arguments.h"
#include "cli/files.h"
#include "common/json.h"

#define EXIT_USAGE 2

/* Prints each line of the text after the verb's name, and gives EXIT_FAILURE. */
int report_failure(const struct arguments *arguments, const char *text);
/* Prints the message and where to find help, and gives EXIT_USAGE. */
int report_misuse(const struct arguments *arguments, const char *format, ...) PRINTF_LIKE(2);
/* The value is a json_t. It is untyped so that save_file can take this function. */
void write_json(FILE *stream, const void *value);
void print_json(const json_t *value);
/* Gives "-" if the whole is 0. */
const char *percent_text(uint64_t part, uint64_t whole, char text[8]);
