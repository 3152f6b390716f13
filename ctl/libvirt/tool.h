/* Runs virsh or qemu-img, and collects what it prints. */
#pragma once

#include "common/error.h"

/*
 * The words end with NULL, and `input` is optional. Gives the output without its last line ends,
 * for the caller to free, or NULL with the error set. If the program is missing, the error names
 * the package.
 */
char *tool_run(const char *package, const char *const *words, const char *input,
               struct error *error);

/* A NULL URI leaves the choice to virsh. */
char *virsh_run(const char *uri, const char *const *words, const char *input, struct error *error);
#define virsh(uri, error, ...) virsh_run(uri, (const char *const[]){__VA_ARGS__, NULL}, NULL, error)

/* For a command whose output does not matter: frees it, and gives 0 or -EIO. */
int virsh_result(char *output);
