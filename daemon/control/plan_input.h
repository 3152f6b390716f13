/* Fills in what the planner needs to know of the engine, for the daemon and the simulator. */
#pragma once

#include "config/config.h"
#include "policy/planner.h"

void plan_input_take_cache(struct plan_input *input, const struct engine *engine,
                           const struct engine_settings *settings, uint64_t now_ns);
/* After plan_input_take_cache. */
void plan_input_take_client(const struct plan_input *input, struct planned_client *planned,
                            const struct client *client);
