/* What the planner last decided for one export, and why. It is kept for status and reports. */
#pragma once

#include "policy/planner.h"
#include "service/export/history.h"

struct export_plan {
    uint64_t serial; /* tells the planner one stay from the next; 0 until the disk first opens */
    bool is_planned; /* the client has had a plan during this stay */
    bool misses_target;
    char reason[REASON_BYTES];
    struct forecast forecast;
    struct history history;
};

/* The client begins a new stay with the planner. */
void export_plan_restart(struct export_plan *plan, uint64_t serial);
/* Gives the client its new plan, and remembers it. */
void export_plan_apply(struct export_plan *plan, struct client *client,
                       const struct plan_input *input, const struct planned_client *planned,
                       uint64_t uptime_ns);
