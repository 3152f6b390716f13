/* The outcome of a recovery, as the daemon sends it and as `recover` prints it. */
#pragma once

#include <jansson.h>

#include "disk/recovery.h"

/* Its "summary" is a line for people, and is absent if the error says it all. */
json_t *describe_recovery(const struct recovery *recovery);
