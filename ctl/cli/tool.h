/* Runs another program, such as virsh or qemu-img, and collects what it prints. */
#pragma once

#include "common/error.h"

#define TOOL_WORDS_MAX 16U

/*
 * The words end with NULL, and `input` is optional. Gives the output without its last line ends,
 * for the caller to free, or NULL with the error set. If the program is missing, the error names
 * the package.
 */
char *tool_run(const char *package, const char *const *words, const char *input,
               struct error *error);
