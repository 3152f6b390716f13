/*
 * Estimates how one LRU pool would be divided among the clients. In such a pool all blocks leave at
 * the same age, so each client holds the distinct blocks that it uses in that time (Che and others,
 * 2002). A client's curve and its rate of requests say how many those are.
 */
#pragma once

#include "policy/scheme.h"

/* Fills in a size for each client. They fit into the cache together. */
void lru_shares(const struct planning *planning, uint64_t *shares);
/* The least size at which a client's reads miss at most `factor` times as often as at `share`. */
uint64_t size_within(const struct plan_client *client, uint64_t share, double factor);
