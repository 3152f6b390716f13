/* Fills in what the planner needs to know of the engine, for the daemon and the simulator. */
#pragma once

#include "config/config.h"
#include "policy/planner.h"

void round_take_cache(struct round *round, const struct engine *engine,
                      const struct engine_settings *settings, uint64_t now_ns);
/* After round_take_cache. */
void round_take_client(const struct round *round, struct planned_client *planned,
                       const struct client *client);
