/* Says in sentences how one config differs from another, by their settings as they are written. */
#pragma once

#include <jansson.h>

#include "config/config.h"

/* Gives an array of texts. They speak of what would happen unless `is_done` is set. */
json_t *config_describe_changes(const struct config *old, const struct config *new, bool is_done);
