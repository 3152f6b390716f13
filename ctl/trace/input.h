/*
 * Reads the lines of a file or of standard input, whatever its compression, encoding and line ends.
 */
#pragma once

#include "common/error.h"

#define LINE_BYTES_MAX 4096U

struct input;

/* "-" is standard input. NULL on an error. */
struct input *input_open(const char *path, struct error *error);
void input_close(struct input *input);
/* 1 with a line, 0 at the end, or a negative errno. */
int input_line(struct input *input, char line[LINE_BYTES_MAX + 1], struct error *error);
/* In bytes of the file as it is stored. The size is 0 if it is not known. */
uint64_t input_position(const struct input *input);
uint64_t input_size(const struct input *input);
