/* Runs virsh. */
#pragma once

#include "common/error.h"

/* As tool_run. A NULL URI leaves the choice to virsh. */
char *virsh_run(const char *uri, const char *const *words, const char *input, struct error *error);
#define virsh(uri, error, ...) virsh_run(uri, (const char *const[]){__VA_ARGS__, NULL}, NULL, error)

/* For a command whose output does not matter: frees it, and gives 0 or -EIO. */
int virsh_result(char *output);
