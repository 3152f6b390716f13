/* The engine's figures as JSON, with the same names wherever they appear. */
#pragma once

#include <jansson.h>

#include "common/latencies.h"
#include "engine/engine.h"
#include "policy/planner.h"

void describe_counters(json_t *object, const struct client_counters *counters);
void add_counters(struct client_counters *sum, const struct client_counters *counters);
/* The first `most` of a client's dirty or lost ranges. */
json_t *describe_ranges(const struct client *client,
                        bool (*next)(const struct client *, uint64_t, struct byte_range *),
                        size_t most);
json_t *describe_cache(const struct engine *engine);
json_t *describe_latencies(const struct latencies *latencies);
void describe_io_policy(json_t *object, const struct io_policy *io_policy);
/* Adds nothing unless auto has made one. */
void describe_forecast(json_t *object, const struct forecast *forecast);
/* Adds the curves of reads and overwrites, up to a size well beyond the cache's, and any trials. */
void describe_outlook(json_t *object, const struct outlook *outlook,
                      const struct engine_status *cache, unsigned dirty_percent);
