/* Finds out which guests are connected to the daemon, and names them for the user. */
#pragma once

#include "cli/arguments.h"
#include "common/json.h"

/* An array, or NULL if the daemon does not say. A daemon of an older release names only clients. */
json_t *guests_fetch(const struct arguments *arguments);
/* Warns in one sentence for each guest. `fate` ends it, as in "will lose its disk". */
void guests_warn(const json_t *guests, const char *fate);
