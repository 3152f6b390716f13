/*
 * Loads the ranges that client_warm has listed, as cache hints in the background. They are read
 * from the backing disk, so a list that has grown old does no harm.
 */
#pragma once

#include "engine/core/client.h"

struct prefetcher *prefetcher_new(void);
void prefetcher_free(struct prefetcher *prefetcher);
/* A block that was cached before a crash, to load once the ranges are done. Cold ones come last. */
void prefetcher_remember(struct client *client, uint64_t block, bool is_cold);
void prefetcher_advance(struct client *client);
uint64_t prefetcher_bytes_left(const struct prefetcher *prefetcher);
