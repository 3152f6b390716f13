/*
 * What a client's plan allows at this moment, given the state of the cache and of the client. These
 * functions only compute. All sizes are in blocks.
 */
#pragma once

#include "engine/core/client.h"

/* The plan's policy, unless a drain, a freeze or a failure overrules it. */
enum write_policy client_write_policy(const struct client *client);
uint64_t client_limit(const struct client *client);
/* What it is likely to hold once the cache is full. */
uint64_t client_expected_blocks(const struct client *client);
uint64_t client_dirty_limit(const struct client *client);
/* Nothing but its dirty limit or an unfinished drain keeps its writes from the cache. */
bool client_may_overdraw(const struct client *client);
bool client_may_cache(const struct client *client, uint64_t block);

/* The most dirty blocks that the journal can list. */
uint64_t engine_dirty_limit(const struct engine *engine);
/* The dirty limits of the clients may add up to more than the journal or the cache holds. */
uint64_t engine_dirty_room(const struct engine *engine);
/* Above so many dirty blocks the cleaner makes room. */
uint64_t cleaning_threshold(uint64_t dirty_limit);
