/* Says what the cache has gained over having none, from counted requests alone. */
#pragma once

#include "common/json.h"

/* Gives "summary", and "spared_share" once there have been enough requests to tell. */
json_t *gain_of(const json_t *clients);
