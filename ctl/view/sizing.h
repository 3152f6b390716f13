/* Works out from the clients' sizing curves what a smaller or larger cache would hit. */
#pragma once

#include "common/json.h"

/*
 * Adds "sizing" to an object with "clients", and "hit_ratios" to each of those that has read. Each
 * size is divided among them so that it hits most. Those figures are for plain LRU; advice.h adds
 * what the policy in force would do.
 */
void add_sizing(json_t *whole, uint64_t cache_bytes);
