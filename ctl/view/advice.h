/* Advises on the cache's size, from the same estimates that are shown for each client. */
#pragma once

#include "common/json.h"

/* Adds "advice" and "verdict" to `sizing`, and "disk_work" to each client that has had requests. */
void add_advice(json_t *sizing, const json_t *whole, uint64_t cache_bytes);
